"""EDF, EDF+ (continuous or not) and BDF as a recording."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

from streamsleep.errors import StreamsleepError
from streamsleep.formats.edf import EdfFile, EdfSignal
from streamsleep.formats.limits import MAX_SAMPLES_PER_RECORD, check_duration
from streamsleep.formats.recordings.recording import Block, Recording, Signal

log = logging.getLogger(__name__)

_BLOCK_SAMPLES = 2**16
# Writers round each record's onset; a smaller jump than this is no hole.
_ONSET_TOLERANCE_S = 0.01


@dataclass
class _Stretch:
    first_record: int
    onset_s: float
    record_count: int = 0


class EdfRecording(Recording):
    def __init__(self, path: Path) -> None:
        self._file = file = EdfFile(path)
        self._stored = [signal for signal in file.signals if signal.samples_per_record and not signal.holds_annotations]
        if not self._stored:
            raise StreamsleepError(
                f"{path} holds annotations and no signal: it may be a hypnogram. Name the recording that goes with it."
            )
        if not 1e-6 <= file.record_s < math.inf:
            raise file.damaged(f"its records last {file.record_s:g} s")
        self.signals = [self._describe(signal) for signal in self._stored]
        self.start = file.clock_start
        if isinstance(self.start, datetime) and 0 < (late_s := next(file.record_onsets_s(), 0.0)) < 86_400:
            self.start += timedelta(seconds=late_s)
        self._stretches = self._find_stretches()
        last = self._stretches[-1]
        self.duration_s = last.onset_s + last.record_count * file.record_s
        check_duration(path, self.duration_s)

    def blocks(self, indices: Sequence[int]) -> Iterator[Block]:
        file = self._file
        signals = [self._stored[index] for index in indices]
        step = min(
            min(file.records_per_block(signal), max(1, _BLOCK_SAMPLES // signal.samples_per_record))
            for signal in signals
        )
        for stretch in self._stretches:
            for done in range(0, stretch.record_count, step):
                first, count = stretch.first_record + done, min(step, stretch.record_count - done)
                yield Block(
                    stretch.onset_s + done * file.record_s,
                    [file.physical(signal, first, count) for signal in signals],
                )

    def _describe(self, signal: EdfSignal) -> Signal:
        fault = ""
        if math.isnan(signal.gain):
            fault = (
                "has an unusable range (physical {:g} to {:g}, digital {:g} to {:g}), "
                "so its samples cannot be calibrated"
            ).format(*signal.physical_range, *signal.digital_range)
        elif signal.samples_per_record > MAX_SAMPLES_PER_RECORD:
            fault = f"has more than the limit of {MAX_SAMPLES_PER_RECORD:,} samples in a record"
        # Rounded, since 30 samples in 0.3 s must be 100 Hz and not 100.00000000000001.
        rate_hz = round(signal.samples_per_record / self._file.record_s, 10)
        return Signal(signal.label, rate_hz, signal.unit, fault=fault, prefiltering=signal.prefiltering)

    def _find_stretches(self) -> list[_Stretch]:
        file = self._file
        origin_s = next(file.record_onsets_s(), math.nan) if file.discontinuous else math.nan
        if not math.isfinite(origin_s):
            return [_Stretch(0, 0.0, file.record_count)]
        stretches = [_Stretch(0, 0.0)]
        early_records = 0
        for record, onset_s in enumerate(file.record_onsets_s()):
            last = stretches[-1]
            jump_s = onset_s - origin_s - last.onset_s - last.record_count * file.record_s
            if jump_s > _ONSET_TOLERANCE_S:
                stretches.append(_Stretch(record, onset_s - origin_s))
            early_records += jump_s < -file.record_s / 2
            stretches[-1].record_count += 1
        if early_records:
            log.warning(
                "%s: %d records start before the previous one ends; they are read in file order",
                file.path,
                early_records,
            )
        return stretches
