"""Chooses, by the recording's length, among the things that a hypnogram's times can mean."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from streamsleep.errors import StreamsleepError
from streamsleep.formats.hypnograms.alignment import SLACK_S, place
from streamsleep.formats.hypnograms.spans import Context, Spans
from streamsleep.formats.hypnograms.vocabulary import UNSCORED
from streamsleep.stages import EPOCH_S

log = logging.getLogger(__name__)

# How much of the recording a hypnogram may span, if other evidence speaks for its reading.
_LEAST_SHARE, _MOST_SHARE = 0.8, 1.1


@dataclass(frozen=True)
class Reading:
    """One meaning of a file. `how` completes "it is read ...", and `unit_s` is what it takes one unit of time to be.

    A `likely` reading has evidence besides its length. A `sure` one may also cover just a part of the recording.
    """

    spans: Spans
    how: str
    unit_s: float = 1.0
    likely: bool = False
    sure: bool = False
    has_times: bool = True
    """False where each stage just follows the one before."""


class UnfittingList(StreamsleepError):
    """A list of epochs that may be the usual 30 s, and just shorter or longer than its recording."""


class _Trial:
    """A reading, laid on the recording."""

    def __init__(self, reading: Reading, context: Context, duration_s: float) -> None:
        self.reading, spans = reading, reading.spans
        placement = place(spans, context)
        self.end_s = float(spans.ends_s.max()) + placement.shift_s
        # Hypnograms are often padded with unscored time.
        scored_end_s = float(spans.ends_s[spans.codes != UNSCORED].max(initial=0)) + placement.shift_s
        self.overshoots = scored_end_s > duration_s + SLACK_S
        # Of the many unlikely readings, one would often fit a short recording by chance.
        slack_s = SLACK_S if reading.likely else min(SLACK_S, max(EPOCH_S - 1, duration_s / 50))
        self.fits = abs(self.end_s - duration_s) <= slack_s and not spans.is_open_ended
        least = 0.1 if spans.is_open_ended else _LEAST_SHARE
        self.nearly_fits = self.end_s >= least * duration_s and scored_end_s <= _MOST_SHARE * duration_s
        # Whether the last part of an epoch was scored says nothing.
        whole_s = np.floor(duration_s / EPOCH_S) * EPOCH_S, np.ceil(duration_s / EPOCH_S) * EPOCH_S
        late_s = 0.0 if placement.by_clock else max(0.0, float(spans.onsets_s.min()))
        self.misfit_s = round(late_s + max(0.0, whole_s[0] - self.end_s, self.end_s - whole_s[1]))


def choose(path: Path, readings: Iterable[Reading], context: Context) -> Spans:
    """`readings` come with the usual one first. Raises rather than guess."""
    if context.duration_s is None:
        first = next(iter(readings))
        return next((other for other in (first, *readings) if other.likely or other.sure), first).spans
    readings = (each for reading in readings for each in _from_either_start(reading, context))
    trials = [_Trial(reading, context, context.duration_s) for reading in readings]
    usual = next((trial for trial in trials if trial.reading.sure), trials[0])
    settled = usual.reading.sure or context.stage_seconds is not None
    rivals = trials
    if settled and not usual.overshoots:
        rivals = [trial for trial in trials if trial.reading.unit_s == usual.reading.unit_s]
    near = [trial for trial in rivals if trial.nearly_fits and trial.reading.likely]
    if fitting := [trial for trial in rivals if trial.fits]:
        chosen = min(fitting, key=lambda trial: trial.misfit_s)
    elif settled and not usual.overshoots:
        chosen = usual
    elif len({trial.reading.unit_s for trial in near}) == 1:
        chosen = near[0]
    elif settled and (usual.reading.unit_s == 1 or len(trials) == 1 or context.stage_seconds is not None):
        chosen = usual  # The recording is a part of the night, or another night; the caller compares the lengths.
    else:
        is_plain = {trial.reading.unit_s for trial in trials if trial.reading.likely} == {EPOCH_S}
        raise (UnfittingList if is_plain else StreamsleepError)(
            f"{path} lasts {_show(usual.end_s)} when read {usual.reading.how}, but the recording lasts "
            f"{_show(context.duration_s)}, and {'several other readings fit' if near else 'no other reading fits'}. "
            "Check that it is this night's, or give --stage-seconds: how long one stage or one unit of its times lasts"
            f"{f' ({EPOCH_S}, if one of the two just stops early)' * is_plain}."
        )
    if chosen is not usual:
        log.info("%s is read %s, which fits the recording's length", path, chosen.reading.how)
    return chosen.reading.spans


def _from_either_start(reading: Reading, context: Context) -> Iterator[Reading]:
    """MNE's annotations of a cropped recording count from its old start, and a later scoring from its new one."""
    spans, cropped_s = reading.spans, context.cropped_s
    if not cropped_s or place(spans, context).by_clock:
        yield reading
        return
    earlier = replace(spans, onsets_s=spans.onsets_s - cropped_s, clock=())
    from_old = replace(reading, spans=earlier, how=f"{reading.how} from before the recording was cropped")
    is_inside = spans.ends_s.max() <= (context.duration_s or 0) + SLACK_S
    is_new = not reading.has_times or (is_inside and earlier.onsets_s.min() < -EPOCH_S)
    yield from (reading, from_old) if is_new else (from_old, reading)


def _show(seconds: float) -> str:
    return f"{seconds / 60:,.1f} min"
