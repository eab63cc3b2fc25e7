"""The table of a cohort: a row of sleep statistics for each recording."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

from streamsleep.formats import own_files
from streamsleep.formats.exports.table import encode_table
from streamsleep.formats.output import Output
from streamsleep.offline.scored_night import ScoredNight
from streamsleep.sleep.summary import Summary
from streamsleep.stages import SCORED_STAGES, Stage

Row = dict[str, Any]

_STATISTICS = [field.name for field in fields(Summary) if field.name != "stage_min"]
_SLEEP = SCORED_STAGES[1:]
COLUMNS = (
    *("recording", "start", "channel", "epochs", *_STATISTICS),
    *(f"{stage}_min" for stage in Stage),
    *(f"{stage}_percent" for stage in _SLEEP),
    *("corrected_epochs", "lights_off_s", "lights_on_s", "model", "error", "warnings"),
)
SUMMARY_TABLE = own_files.table("a summary of recordings", COLUMNS, at_least=COLUMNS.index("error") + 1)


def summary_row(night: ScoredNight) -> Row:
    """Ready for JSON, and without the recording's path. `channel` is the one that was scored most."""
    summary = night.summary
    asleep_min = summary.total_sleep_min
    return {
        "start": night.start and night.start.isoformat(timespec="seconds"),
        "channel": Counter(label.channel for label in night.labels).most_common(1)[0][0],
        "epochs": len(night.labels),
        **{name: summary[name] for name in _STATISTICS},
        **{f"{stage}_min": minutes for stage, minutes in summary.stage_min.items()},
        **{f"{stage}_percent": round(100 * summary.stage_min[stage] / asleep_min, 2) for stage in _SLEEP if asleep_min},
        "corrected_epochs": len(night.corrections),
        "lights_off_s": night.lights_off_s,
        "lights_on_s": night.lights_on_s,
        "model": night.model,
        "warnings": " ".join(warning.kind for warning in night.warnings),
    }


def write_summary(output: Output, rows: Iterable[Row]) -> None:
    output.write(encode_table(COLUMNS, rows, output.delimiter))
