"""Fills the report's template."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path

from matplotlib.figure import Figure

from streamsleep.dsp import quality
from streamsleep.formats import own_files
from streamsleep.formats.exports.events import outcome_of
from streamsleep.formats.output import Output
from streamsleep.offline.report import figure, words
from streamsleep.offline.report.comparison import Comparison
from streamsleep.offline.report.spectra import measure_spectra
from streamsleep.offline.report.templates import data_url, render_page
from streamsleep.offline.report.waves import measure_waves
from streamsleep.offline.scored_night import ScoredNight
from streamsleep.sleep.night_times import clock_time
from streamsleep.sleep.summary import summarise
from streamsleep.stages import SCORED_STAGES, STAGE_LETTERS
from streamsleep.store.archive import refuse_to_overwrite_a_store

_DOTS_PER_INCH = {figure.WIDE_IN: 150, figure.NARROW_IN: 220}


def report_output(out: Path, stem: str, *, overwrite: bool = False, inputs: Iterable[Path | None] = ()) -> Output:
    """`out` is the file, or a folder in which it is named after `stem`."""
    refuse_to_overwrite_a_store(out)
    path = out / f"{stem}.html" if out.is_dir() else out
    return Output(path, own_files.REPORT, overwrite=overwrite, inputs=inputs, private=True)


def save_report(night: ScoredNight, out: Path, overwrite: bool = False) -> Path:
    output = report_output(out, night.file_stem, overwrite=overwrite, inputs=night.origin.files)
    output.write(render_report(night))
    return output.path


def render_report(night: ScoredNight, comparison: Comparison | None = None) -> str:
    """One HTML page that needs no other file."""
    summaries, expert = [night.summary], comparison.stages if comparison else None
    if expert is not None:
        summaries.append(summarise("".join(STAGE_LETTERS[expert[epoch]] for epoch in night.in_bed)))
    spectra = measure_spectra(night)
    waves = None if spectra is None else measure_waves(night, spectra)
    return render_page(
        Path(__file__).with_name("report.html"),
        {"minutes": _minutes, "hours": _hours},
        night=night,
        start=night.start and clock_time(night.start),
        comparison=comparison,
        summaries=summaries,
        pictures=_in_both_widths(figure.NightFigure(Figure(), night, spectra, expert, waves).fit),
        waves=waves,
        averages=waves and _in_both_widths(figure.AveragesFigure(waves).fit),
        qualities=Counter(label.quality for label in night.labels).most_common(),
        channels=Counter(label.channel for label in night.labels if label.quality == quality.OK and label.channel),
        open_epochs=sum(label.status != "final" for label in night.labels),
        triggers=_outcomes(night),
        words=words,
        stages=SCORED_STAGES,
        colours=figure.COLOURS | figure.QUALITY_COLOURS,
        other_colour=figure.OTHER_QUALITY_COLOUR,
    )


def _outcomes(night: ScoredNight) -> dict[str, str]:
    """For each rule, such as "3 real, 2 sham, 1 not played"."""
    counts = defaultdict[str, Counter[str]](Counter)
    for trigger in night.triggers:
        counts[trigger["rule"]][outcome_of(trigger).replace("delivered", "real")] += 1
    return {
        rule: f"{own['real']}×"
        if set(own) == {"real"}
        else ", ".join(f"{own[name]} {name}" for name in ("real", "sham", "not played") if own[name] or name == "real")
        for rule, own in counts.items()
    }


def _in_both_widths(draw: Callable[[float], Figure]) -> list[str]:
    """Data URLs for a laptop and for a phone, on which the wide picture's text would be too small to read."""
    return [data_url(draw(width_in), dots_per_inch) for width_in, dots_per_inch in _DOTS_PER_INCH.items()]


def _minutes(minutes: float | None) -> str:
    return "–" if minutes is None else f"{minutes:.1f} min"


def _hours(minutes: float | None) -> str:
    if minutes is None:
        return "–"
    whole = int(minutes)
    return f"{whole // 60} h {whole % 60:02} min" if whole >= 60 else f"{minutes:g} min"
