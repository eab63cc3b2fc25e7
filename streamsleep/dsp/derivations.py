"""Forms a montage's derivations from an epoch's electrodes, and judges each."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from streamsleep.dsp import quality
from streamsleep.dsp.contact import Weighed, judge_contact, judge_electrodes
from streamsleep.dsp.filter_bank import Filtered
from streamsleep.dsp.quality import FLAT, OK
from streamsleep.stream.channels import ChannelPick
from streamsleep.stream.montage import Montage, rows_of

_SHORTEST_JUDGED_S = 10
_CANCELLED_POWER = 0.5
_BRIDGED_POWER = 0.1  # With a difference this much weaker than each of them, sweat may have joined two electrodes.


class Electrodes(NamedTuple):
    """An epoch's input `raw` [electrodes, n], and those of its rows that are needed, `filtered`."""

    raw: np.ndarray
    filtered: Mapping[int, Filtered]


class Derived(NamedTuple):
    """`samples` [channels, n] are what the model takes. A `suspect` pair has an electrode that failed."""

    samples: np.ndarray
    verdict: str
    gap_s: float
    suspect: bool = False


class Derivations:
    """`doubted` remembers for each electrode, and then for each derivation, whether it last failed to be EEG."""

    def __init__(self, montage: Montage, rate_hz: float, *, judged: bool) -> None:
        self.doubted = np.zeros(len(montage.electrodes) + len(montage.derivations), bool)
        self._montage, self._rate_hz, self._judged = montage, rate_hz, judged
        picks = [pick for derivation in montage.derivations for pick in derivation]
        self._is_lone = [(pick.index, pick.reference) for pick in picks] == [(0, None)]

    def signals(self, places: Sequence[int], epochs: Sequence[Electrodes]) -> list[np.ndarray]:
        """What `form` needs weighed for the derivations at these `places` of the montage."""
        eeg = self._eeg_rows(places)
        return [epoch.raw[row] for epoch in epochs for row in self._to_weigh(eeg, epoch)]

    def form(
        self, places: Sequence[int], epochs: Sequence[Electrodes], weighed: Iterator[Weighed], *, advance: bool = True
    ) -> Iterator[list[Derived]]:
        """For each epoch in turn, the derivations at these `places`. Unless `advance`, nothing is remembered."""
        doubted = self.doubted if advance else self.doubted.copy()
        if self._is_lone:
            yield from ([self._lone(epoch, weighed, doubted)] for epoch in epochs)
            return
        eeg = self._eeg_rows(places)
        for epoch in epochs:
            (raw, electrodes), rows = epoch, self._to_weigh(eeg, epoch)
            verdicts = {row: electrodes[row].verdict for row in eeg}
            contacts = judge_electrodes([next(weighed) for _ in rows], [doubted.item(row) for row in rows])
            for row, verdict in zip(rows, contacts, strict=True):
                verdicts[row], doubted[row] = verdict, verdict != OK
            in_doubt = doubted if self._can_judge(raw) else None
            yield [self._one(place, electrodes, verdicts, raw, in_doubt) for place in places]

    def _lone(self, epoch: Electrodes, weighed: Iterator[Weighed], doubted: np.ndarray) -> Derived:
        """The usual montage of one electrode, in a third of the time that the general way takes."""
        samples, verdict, gap_s = epoch.filtered[0]
        if verdict == OK and self._can_judge(epoch.raw):
            [verdict] = judge_electrodes([next(weighed)], [doubted.item(0)])
            doubted[0] = verdict != OK
        return Derived(samples[None], verdict, gap_s)

    def _eeg_rows(self, places: Sequence[int]) -> list[int]:
        return [0] if self._is_lone else rows_of(self._montage.derivations[place][0] for place in places)

    def _can_judge(self, raw: np.ndarray) -> bool:
        return self._judged and raw.shape[1] >= _SHORTEST_JUDGED_S * self._rate_hz

    def _to_weigh(self, eeg: Sequence[int], epoch: Electrodes) -> list[int]:
        """Those of the rows `eeg` that have no plain fault."""
        return [row for row in eeg if epoch.filtered[row].verdict == OK] if self._can_judge(epoch.raw) else []

    def _one(
        self,
        place: int,
        electrodes: Mapping[int, Filtered],
        verdicts: Mapping[int, str],
        raw: np.ndarray,
        doubted: np.ndarray | None,
    ) -> Derived:
        # The filters are linear, so a pair is formed after them, and each electrode is filtered only once.
        rows = [_difference(pick, electrodes) for pick in self._montage.derivations[place]]
        samples, eeg = rows[0][None] if len(rows) == 1 else np.stack(rows), self._montage.derivations[place][0]
        active = electrodes[eeg.index]
        if eeg.reference is None:
            return Derived(samples, verdicts[eeg.index], active.gap_s)
        reference = electrodes[eeg.reference]
        if reference.verdict == FLAT:  # So is the electrode that a laboratory has recorded against.
            return Derived(samples, verdicts[eeg.index], active.gap_s, suspect=True)
        gap_s = max(active.gap_s, reference.gap_s)
        if active.verdict != OK or reference.verdict != OK:
            return Derived(samples, reference.verdict if active.verdict == OK else active.verdict, gap_s)
        failed = (verdicts[eeg.index] != OK) + (verdicts[eeg.reference] != OK)
        power, weaker = _power(rows[0]), min(_power(active.samples), _power(reference.samples))
        if not failed and power > _BRIDGED_POWER * weaker:
            return Derived(samples, OK, gap_s)
        with np.errstate(invalid="ignore", over="ignore"):
            pair = raw[eeg.index] - raw[eeg.reference]
            # A pair can be good where neither electrode is, but only if interference that they share has cancelled.
            # Otherwise it is the sum of two noises, which looks more like EEG than each does.
            if failed == 2 and not (power < _CANCELLED_POWER * weaker or _is_smoother(pair, raw, eeg)):
                return Derived(samples, verdicts[eeg.index], gap_s)
        verdict = quality.VERDICTS[quality.judge(pair, rows[0], 0, 0, 0)]
        if verdict == OK and doubted is not None:
            mine = len(self._montage.electrodes) + place
            # Of several tries at noise one would pass by chance, unless each has to be convincing.
            verdict = judge_contact(pair, self._rate_hz, doubted=doubted[mine] or len(self._montage.derivations) > 1)
            doubted[mine] = verdict != OK
        return Derived(samples, verdict, gap_s, suspect=failed > 0)


def _difference(pick: ChannelPick, electrodes: Mapping[int, Filtered]) -> np.ndarray:
    samples = electrodes[pick.index].samples
    return samples if pick.reference is None else samples - electrodes[pick.reference].samples


def _power(samples: np.ndarray) -> float:
    return float(samples @ samples)


def _is_smoother(pair: np.ndarray, raw: np.ndarray, pick: ChannelPick) -> bool:
    """Than both of its electrodes, before the filters, which remove hum. Neither drift nor a gap counts."""
    steps = np.abs(np.diff([pair, raw[pick.index], raw[pick.reference]]))
    left, *own = steps.sum(axis=1, where=np.isfinite(steps[0]))
    return bool(left < min(own))
