"""The files of `evaluate --out`: the validation report, and the table of nights."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from streamsleep.errors import StreamsleepError, printable
from streamsleep.formats import own_files
from streamsleep.formats.exports.table import encode_table
from streamsleep.formats.output import Output
from streamsleep.stages import SCORED_STAGES
from streamsleep.train.evaluation.validation import bootstrap
from streamsleep.train.evaluation.validation.bland_altman import LIMIT_MEAN_RESIDUALS, LIMIT_SDS
from streamsleep.train.evaluation.validation.nights import COLUMNS, STATISTICS
from streamsleep.train.evaluation.validation.results import column
from streamsleep.train.evaluation.validation.study import Evaluation, Study
from streamsleep.train.provenance import credits_for

_PAGE_SUFFIXES, _TABLE_SUFFIXES = (".html", ".htm"), (".csv", ".tsv")
_DOTS_PER_INCH = 200
_HEAD_BYTES = 1 << 13


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return b"<title>Validation report by streamsleep" in file.read(_HEAD_BYTES)


_REPORT = own_files.Kind("a validation report", _is_report)
_TABLE = own_files.table("a table of validated nights", COLUMNS)


def study_output(path: Path, *, overwrite: bool, inputs: Iterable[Path | None]) -> Output:
    if (suffix := path.suffix.lower()) not in _PAGE_SUFFIXES + _TABLE_SUFFIXES:
        raise StreamsleepError(f"cannot tell what to write to {path}. End --out in .html, .csv or .tsv.")
    return Output(
        path, _REPORT if suffix in _PAGE_SUFFIXES else _TABLE, overwrite=overwrite, inputs=inputs, private=True
    )


def write_study(study: Study, output: Output) -> None:
    is_page = output.path.suffix.lower() in _PAGE_SUFFIXES
    output.write(_report(study) if is_page else _table(study, output.delimiter))


def show_number(value: float, decimals: int = 3, signed: bool = False) -> str:
    return "–" if math.isnan(value) else f"{value:{'+' * signed}z.{decimals}f}"


def show_interval(estimate: bootstrap.Estimate, decimals: int = 3, scale: float = 1) -> str:
    """Empty where there are too few subjects for one."""
    low, high = (show_number(scale * end, decimals) for end in (estimate.low, estimate.high))
    return "" if math.isnan(estimate.low) else f"[{low}, {high}]"


def _table(study: Study, delimiter: str) -> str:
    def cell(value: Any) -> Any:
        return value if not isinstance(value, float) else None if math.isnan(value) else round(value, 6)

    rows = (
        {name: cell(value) for name, value in night.row.items()} | {"model": evaluation.model}
        for evaluation in study.evaluations
        for night in evaluation.nights
    )
    return encode_table(COLUMNS, rows, delimiter)


def _report(study: Study) -> str:
    # Matplotlib takes longer to load than a night takes to score.
    from streamsleep.offline.report.templates import data_url, render_page
    from streamsleep.train.evaluation.validation import plots

    def pictures(evaluation: Evaluation) -> dict[str, str]:
        nights, results = evaluation.nights, evaluation.results
        urls = {"calibration": data_url(plots.draw_calibration(results.calibration), _DOTS_PER_INCH)}
        for name, title in STATISTICS.items():
            model, expert = column(nights, name), column(nights, f"{name}_expert")
            figure = plots.draw_bland_altman(title, model, expert, results.statistics[name])
            urls[name] = data_url(figure, _DOTS_PER_INCH)
        return urls

    comparison, nights = study.comparison, study.evaluations[0].nights
    return render_page(
        Path(__file__).with_name("validation.html"),
        {"number": show_number, "interval": show_interval, "printable": printable},
        study=study,
        pictures=list(map(pictures, study.evaluations)),
        paired_picture=comparison and data_url(plots.draw_paired_kappas(comparison.subject_kappas), _DOTS_PER_INCH),
        subjects_are_nights=len(nights) > 1 and all(night.name == night.subject for night in nights),
        credits=credits_for(night.subject for night in nights),
        stages=[stage.value for stage in SCORED_STAGES],
        statistics=STATISTICS,
        bootstrap=bootstrap,
        limit_sds=LIMIT_SDS,
        limit_residuals=LIMIT_MEAN_RESIDUALS,
    )
