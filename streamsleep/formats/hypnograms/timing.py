"""Lists what the times of a table can mean: onsets, ends or lengths, in seconds, minutes or epochs, or by the clock."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import time

import numpy as np
from numpy.typing import NDArray

from streamsleep.errors import StreamsleepError
from streamsleep.formats.clock_times import DAY_S, Moment, moments, seconds_into_day, stated_start
from streamsleep.formats.hypnograms.alignment import place
from streamsleep.formats.hypnograms.columns import Column, half_a_day_later
from streamsleep.formats.hypnograms.grid import Grid
from streamsleep.formats.hypnograms.headings import IN_EPOCHS
from streamsleep.formats.hypnograms.readings import Reading
from streamsleep.formats.hypnograms.spans import Context, Seconds, Spans
from streamsleep.formats.hypnograms.time_units import USUAL_RATES_HZ, Units, is_seconds
from streamsleep.stages import EPOCH_S


class Timing:
    def __init__(self, grid: Grid, columns: Sequence[Column], codes: NDArray[np.int8], context: Context) -> None:
        self._grid, self._columns, self._codes, self._context = grid, columns, codes, context
        self._unknown = np.full(len(codes), np.nan)
        self._units = Units(grid.title, codes, context.stage_seconds)

    def readings(self) -> list[Reading]:
        """The usual one comes first."""
        on_clock = list(self._on_clock())
        relative = list(self._relative(on_clock))
        if not on_clock:
            return [replace(r, spans=replace(r.spans, clock=clock)) for r in relative for clock in self._starts(r)]
        # Where the clock is of no use, a column of relative times is better than counting from the first row.
        used = [reading for reading in on_clock if place(reading.spans, self._context).by_clock]
        unused = [reading for reading in on_clock if all(reading is not other for other in used)]
        starts_at_zero = bool(relative) and relative[0].spans.onsets_s.min() == 0 == _clock_time_s(on_clock[0])
        # `01:30` is minutes and seconds if that makes whole epochs.
        if on_clock[0].unit_s == 60 and any(
            r.unit_s == 1
            and is_seconds(r.spans.ends_s - r.spans.onsets_s)
            and len(np.unique(r.spans.onsets_s)) == len(self._codes)
            for r in relative
        ):
            return relative
        first = relative if starts_at_zero else []
        return [*first, *used, *([] if first else relative), *unused]

    def _column(self, *roles: str, clock: bool = False) -> Column | None:
        """A column in seconds or the like is preferred to one in no stated unit, and that to one that counts epochs."""
        found = [c for c in self._columns if c.role in roles and (c.clock_s if clock else c.numbers) is not None]
        found.sort(key=lambda c: (not clock and c.clock_s is not None, c.unit_s == IN_EPOCHS, c.unit_s is None))
        return next(iter(found), None)

    def _starts(self, reading: Reading) -> list[Sequence[Moment]]:
        """The clock times at which the title may say that a reading's time 0 is."""
        if stated := stated_start(self._grid.title):
            return [stated, ()] if reading.spans.onsets_s.min() > 0 else [stated]
        return [(), *list(filter(None, map(moments, self._grid.title)))[:2]]

    def _on_clock(self) -> Iterator[Reading]:
        clocks = [column for column in self._columns if column.clock_s is not None]
        start = self._column("onset", "time", clock=True) or next((c for c in clocks if not c.role), None)
        end = self._column("end", "offset", clock=True) or next(
            (c for c in clocks if not c.role and c is not start), None
        )
        if start and end and not (start.role or end.role) and _comes_before(end, start):
            start, end = end, start
        column = start or end
        if column is None or column.clock_s is None or not np.isfinite(column.clock_s).all():
            return
        steps_s = np.diff(column.clock_s)
        if not column.role and len(steps_s) and max((steps_s >= 0).mean(), (steps_s <= 0).mean()) < 0.9:
            return  # These are lengths.
        times_s = column.clock_s - column.clock_s.min()
        at_s = float(times_s[0])
        lengths_s = self._lengths_beside(times_s, 1.0)
        if start and end and end.clock_s is not None:
            lengths_s = (end.clock_s - column.clock_s) % DAY_S
        elif start is None:
            if np.isnan(lengths_s).all():
                lengths_s = np.diff(times_s, prepend=times_s[0] - self._lead_s(column))
            lead_s = float(np.nan_to_num(lengths_s[0]))
            times_s, at_s = times_s - np.nan_to_num(lengths_s) + lead_s, at_s + lead_s
        meanings = [column.clock]
        if isinstance(first := column.clock[0], time) and 1 <= first.hour <= 12 and column.numbers is not None:
            meanings.append([half_a_day_later(first)])
        only_minutes = column.numbers is not None and column.unit_s is None
        for clock in meanings:
            spans = Spans(times_s, lengths_s, self._codes, clock, at_s)
            yield Reading(spans, "as clock times", 60 if only_minutes else 1, likely=True, sure=True)

    def _lead_s(self, ends: Column) -> float:
        """How long the first stage lasts, if only ends are given."""
        assert ends.clock_s is not None
        spans, start = Spans(ends.clock_s, self._unknown, self._codes), self._context.start
        if spans.lists_epochs or start is None:
            return float(spans.ends_s[0] - spans.onsets_s[0]) if spans.lists_epochs else EPOCH_S
        lead_s = (seconds_into_day(ends.clock[0]) - seconds_into_day(start)) % DAY_S
        return lead_s if 0 < lead_s < (self._context.duration_s or 0) else EPOCH_S

    def _relative(self, on_clock: Sequence[Reading]) -> Iterator[Reading]:
        usable = [column for column in self._columns if column.numbers is not None and self._may_be_elapsed(column)]
        onset, end, length = (
            column if any(column is other for other in usable) else None
            for column in (self._column("onset", "time"), self._column("end"), self._column("length"))
        )
        offset = self._column("offset")
        nameless = [column for column in usable if not column.role and _can_be_times(_values(column))]
        if onset and onset.unit_s == IN_EPOCHS and _counts(_values(onset)) and (end or length) and not on_clock:
            onset = onset if end and end.unit_s == IN_EPOCHS else None  # It only numbers the rows.
        if onset is None and offset and _rises(_values(offset)):
            onset, offset = offset, None
        if onset:
            yield from self._from_onsets(onset, end or offset)
            if onset.role != "onset" and not (end or length) and _values(onset)[0] > 0:
                yield from self._from_ends(onset, sure=False)
                yield from self._from_lengths(onset, sure=False)
        elif end and np.isfinite(_values(end)).all():
            yield from self._from_ends(end)
        elif length and not on_clock and (_values(length) > 0).any():
            # Visbrain's list of ends has been seen under the heading `Duration`.
            yield from self._from_ends(length) if self._is_visbrain() else self._from_lengths(length)
            yield from self._from_ends(length, sure=False)
        elif on_clock and all(column.clock_s is None for column in nameless):
            counter = next((column for column in nameless if _counts(_values(column))), None)
            yield from self._from_onsets(replace(counter, unit_s=IN_EPOCHS), None) if counter else ()
        else:
            yield from self._from_nameless(nameless)

    def _may_be_elapsed(self, column: Column) -> bool:
        """`23:50:00` is no time into a recording of eight hours."""
        if column.clock_s is None:
            return True
        first, duration_s = float(_values(column)[0]), self._context.duration_s
        return first < (duration_s or 4 * 3600) and (column.unit_s is None or not first or bool(duration_s))

    def _is_visbrain(self) -> bool:
        return any(line.lstrip('"').casefold().startswith(("*duration_sec", "*datafile")) for line in self._grid.title)

    def _from_nameless(self, nameless: Sequence[Column]) -> Iterator[Reading]:
        """Without headings, a column that rises holds onsets or ends, and any other holds lengths."""
        if len(nameless) > 1 and _counts(_values(nameless[0])) and not _counts(_values(nameless[1])):
            is_runs = (np.diff(self._codes) != 0).all()
            nameless = nameless[1:] if is_runs or _rises(_values(nameless[1])) else nameless
        if not nameless:
            yield from self._from_list()
            return
        first, values = nameless[0], _values(nameless[0])
        if self._is_visbrain():
            yield from self._from_ends(replace(first, unit_s=1.0))
            return
        is_list = len(self._codes) > 2 and (np.diff(self._codes) == 0).mean() > 0.25
        if _counts(values) and first.unit_s is None:
            first = replace(first, unit_s=IN_EPOCHS)
        second = next((column for column in nameless[1:] if (_values(column) > 0).all()), None)
        if len(values) > 1 and _rises(values) and second and not _counts(values):
            # It holds ends or lengths: whichever makes each stage end nearest to the next one's onset.
            meanings = [_values(second) + values, _values(second)]
            misses = [np.median(np.abs(values[1:] - ends[:-1]) / np.diff(values)) for ends in meanings]
            if min(misses) < 0.5:
                yield from self._from_onsets(first, Column("end", meanings[np.argmin(misses)], first.unit_s))
                return
        if is_list and not _rises(values):
            yield from self._from_list()
        if _rises(values) and (is_list or values[0] == 0 or _counts(values)):
            yield from self._from_onsets(first, None)
        yield from self._from_lengths(first, sure=not _rises(values) and not is_list)
        yield from self._from_ends(first, sure=False)
        if _rises(values) and not is_list and values[0] > 0:
            yield from (replace(reading, sure=False, likely=False) for reading in self._from_onsets(first, None))

    def _from_list(self) -> Iterator[Reading]:
        slots = [np.arange(len(self._codes), dtype=float)]
        if any(self._grid.blanks):  # Some programs write an empty line for an epoch that was not scored.
            slots.append(slots[0] + np.cumsum(self._grid.blanks))
        placed = bool(stated_start(self._grid.title)) and self._context.start is not None
        for unit in self._units.epochs():
            for at, onsets in enumerate(slots):
                how = f"with a stage every {unit.seconds:g} s" + ", and with its empty lines as unscored" * at
                spans = Spans(onsets * unit.seconds, np.full(len(onsets), unit.seconds), self._codes)
                sure = unit.sure and not at and (placed or bool(self._units.stated_s))
                yield Reading(spans, how, unit.seconds, unit.likely and not at, sure, has_times=False)

    def _from_onsets(self, onset: Column, end: Column | None) -> Iterator[Reading]:
        values = _values(onset)
        steps = np.diff(np.unique(values))
        lengths = self._unknown
        if end is not None and end.numbers is not None and np.nanmedian(end.numbers - values) >= 0:
            lengths = end.numbers - values
            if len(values) > 1 and np.median(values[1:] - end.numbers[:-1]) == 1:  # The end is the last that belongs.
                lengths = lengths + 1
        if not (lengths > 0).any():
            lengths = self._lengths_beside(values, onset.unit_s)
        evidence = (
            steps if len(steps) and (np.isnan(lengths).all() or not is_seconds(lengths[lengths > 0])) else lengths
        )
        for unit in self._units.of(onset, evidence):
            # Epochs are counted from 1, unless there is an epoch 0.
            counted = onset.unit_s == IN_EPOCHS or (unit.is_epoch and values.min() == 1)
            onsets_s = (values - (min(1, values.min()) if counted else 0)) * unit.seconds
            own_s = unit.seconds if onset.unit_s == IN_EPOCHS and np.median(steps if len(steps) else 1) == 1 else np.nan
            spans = Spans(onsets_s, np.where(lengths > 0, lengths * unit.seconds, np.nan), self._codes)
            if spans.lists_epochs and own_s > 0 and np.isnan(lengths).all():
                spans = replace(spans, lengths_s=np.full(len(values), own_s))
            yield unit.reading(spans, "onsets")

    def _lengths_beside(self, times: Seconds, unit_s: float | None) -> Seconds:
        """The column of lengths in the unit of `times`, which need not be its own."""
        length = self._column("length")
        if length is None or not (_values(length) > 0).any():
            return self._unknown
        lengths = np.where(_values(length) > 0, _values(length), np.nan)
        if length.unit_s and unit_s and IN_EPOCHS not in (length.unit_s, unit_s):
            return lengths * length.unit_s / unit_s
        ratios = np.abs(np.diff(times)) / lengths[:-1]
        ratios = ratios[ratios > 0]
        if len(ratios) < 3 and is_seconds(lengths[lengths > 0]):
            ratios = ratios[ratios <= 1]  # So few rows may just lie far apart.
        factors = [60, EPOCH_S, 20, 1000, *USUAL_RATES_HZ]
        for factor in (1, *factors, *(1 / factor for factor in factors)):
            if len(ratios) and np.isclose(ratios, factor, rtol=0.01).mean() > 0.5:
                return lengths * factor
        own_s, their_s = (EPOCH_S if s == IN_EPOCHS else s for s in (length.unit_s, unit_s))
        return lengths * (own_s or their_s or 1) / (their_s or 1)

    def _from_lengths(self, length: Column, *, sure: bool = True) -> Iterator[Reading]:
        lengths = _values(length)
        if (lengths <= 0).any() and not (sure and length.role):
            return
        if not (lengths >= 0).all():
            where = self._grid.where(int(np.argmin(lengths >= 0)))
            raise StreamsleepError(f"{where}: this stage has no length, so the later ones have no time. Fill it in.")
        for unit in self._units.of(length, lengths):
            lengths_s = lengths * unit.seconds
            spans = Spans(np.cumsum(lengths_s) - lengths_s, lengths_s, self._codes)
            yield unit.reading(spans, "lengths", sure=sure)

    def _from_ends(self, end: Column, *, sure: bool = True) -> Iterator[Reading]:
        ends = _values(end)
        if not sure and not (_rises(ends) and ends[0] > 0):
            return
        lengths = self._lengths_beside(ends, end.unit_s) if end.role == "end" else self._unknown
        if np.isnan(lengths).any():
            lengths = np.diff(ends, prepend=0)
            if (
                Spans(ends, self._unknown, self._codes).lists_epochs
                and len(ends) > 2
                and (np.diff(self._codes) == 0).any()
            ):
                lengths = np.minimum(lengths, np.median(lengths))  # Scoring may start late, or leave epochs out.
        for unit in self._units.of(end, lengths):
            spans = Spans((ends - lengths) * unit.seconds, lengths * unit.seconds, self._codes)
            yield unit.reading(spans, "ends", sure=sure)


def _values(column: Column) -> Seconds:
    assert column.numbers is not None
    return column.numbers


def _clock_time_s(reading: Reading) -> float:
    return seconds_into_day(reading.spans.clock[0])


def _rises(values: Seconds) -> bool:
    return bool((np.diff(values) > 0).all())


def _counts(values: Seconds) -> bool:
    return len(values) > 1 and _rises(values) and not (values % 1).any() and bool((np.diff(values) == 1).mean() > 0.8)


def _can_be_times(values: Seconds) -> bool:
    return bool((values > 0).all()) or (len(values) > 1 and _rises(values)) or (len(values) == 1 and values[0] == 0)


def _comes_before(one: Column, other: Column) -> bool:
    assert one.clock_s is not None and other.clock_s is not None
    return bool(np.mean((one.clock_s - other.clock_s) % DAY_S > DAY_S / 2) > 0.5)
