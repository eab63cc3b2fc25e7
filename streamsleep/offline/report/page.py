"""Fills the report's template."""

import base64
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2

from streamsleep import __version__
from streamsleep.offline.report.figure import COLOURS, draw_night
from streamsleep.offline.report.subject import Subject
from streamsleep.offline.stored import hypnogram_of
from streamsleep.sleep.summary import summarise
from streamsleep.stages import SCORED_STAGES, STAGE_LETTERS, Stage


@dataclass(frozen=True)
class Comparison:
    """`stages` are the expert's, one for each of our epochs. `final` and `provisional` are figures of agreement."""

    name: str
    stages: list[Stage]
    compared: int
    final: Mapping[str, Any]
    provisional: Mapping[str, Any]


def render_report(subject: Subject, comparison: Comparison | None = None) -> str:
    hypnograms = [hypnogram_of(subject.labels)]
    if comparison is not None:
        hypnograms.append("".join(STAGE_LETTERS[stage] for stage in comparison.stages))
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"minutes": _minutes, "hours": _hours}
    return environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8")).render(
        subject=subject,
        comparison=comparison,
        summaries=[summarise(hypnogram) for hypnogram in hypnograms],
        picture=base64.b64encode(draw_night(subject, comparison.stages if comparison else None)).decode(),
        qualities=Counter(label.quality for label in subject.epochs).most_common(),
        open_epochs=sum(label.status != "final" for label in subject.epochs),
        triggers=Counter(rule for _, rule in subject.triggers),
        stages=SCORED_STAGES,
        colours=COLOURS,
        version=__version__,
    )


def _minutes(minutes: float | None) -> str:
    return "–" if minutes is None else f"{minutes:.1f} min"


def _hours(minutes: float | None) -> str:
    if minutes is None:
        return "–"
    whole = int(minutes)
    return f"{whole // 60} h {whole % 60:02} min" if whole >= 60 else f"{minutes:g} min"
