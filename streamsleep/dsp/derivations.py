"""Forms a montage's derivations from an epoch's electrodes, and judges each."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from streamsleep.dsp import quality
from streamsleep.dsp.contact import Weighed, judge_contact, judge_electrodes, weigh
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

    def form(
        self, places: Sequence[int], epochs: Sequence[Electrodes], *, advance: bool = True
    ) -> Iterator[list[Derived]]:
        """For each epoch in turn, the derivations at these `places` of the montage.

        Unless `advance`, nothing is remembered of them.
        """
        doubted = self.doubted if advance else self.doubted.copy()
        if self._is_lone:
            yield from self._form_lone(epochs, doubted)
            return
        eeg = rows_of(self._montage.derivations[place][0] for place in places)
        for (raw, electrodes), weighed in zip(epochs, self._weigh(eeg, epochs), strict=True):
            verdicts = {row: electrodes[row].verdict for row in eeg}
            contacts = judge_electrodes(list(weighed.values()), [doubted[row] for row in weighed])
            for row, verdict in zip(weighed, contacts, strict=True):
                verdicts[row], doubted[row] = verdict, verdict != OK
            in_doubt = doubted if self._can_judge(raw) else None
            yield [self._one(place, electrodes, verdicts, raw, in_doubt) for place in places]

    def _form_lone(self, epochs: Sequence[Electrodes], doubted: np.ndarray) -> Iterator[list[Derived]]:
        """The usual montage of one electrode, in a third of the time that the general way takes."""
        judged = [filtered[0].verdict == OK and self._can_judge(raw) for raw, filtered in epochs]
        weighed = iter(weigh([raw[0] for raw, _ in compress(epochs, judged)], self._rate_hz))
        for (_, filtered), is_judged in zip(epochs, judged, strict=True):
            samples, verdict, gap_s = filtered[0]
            if is_judged:
                [verdict] = judge_electrodes([next(weighed)], [doubted.item(0)])
                doubted[0] = verdict != OK
            yield [Derived(samples[None], verdict, gap_s)]

    def _can_judge(self, raw: np.ndarray) -> bool:
        return self._judged and raw.shape[1] >= _SHORTEST_JUDGED_S * self._rate_hz

    def _weigh(self, eeg: Sequence[int], epochs: Sequence[Electrodes]) -> list[dict[int, Weighed]]:
        """For each epoch, those of the rows `eeg` that have no plain fault."""
        signals = {
            (number, row): raw[row]
            for number, (raw, electrodes) in enumerate(epochs)
            for row in eeg
            if electrodes[row].verdict == OK and self._can_judge(raw)
        }
        by_epoch: list[dict[int, Weighed]] = [{} for _ in epochs]
        for (number, row), weighed in zip(signals, weigh(list(signals.values()), self._rate_hz), strict=True):
            by_epoch[number][row] = weighed
        return by_epoch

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
