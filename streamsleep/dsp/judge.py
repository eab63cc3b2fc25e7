"""Judges closed epochs: whether each can be scored, and on which derivation."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from streamsleep.dsp import quality
from streamsleep.dsp.choice import Choice
from streamsleep.dsp.contact import Weighed, weigh
from streamsleep.dsp.derivations import Derivations, Derived, Electrodes
from streamsleep.dsp.epoch import EPOCH_SAMPLES, Epoch
from streamsleep.dsp.signal_check import UNIT, SignalCheck
from streamsleep.stages import EPOCH_S
from streamsleep.stream.montage import Montage
from streamsleep.stream.rate_meter import MeasuredRate

_TOLERATED_GAP_S = 3.0  # A derivation that lacks this much more than another has begun to fail.


class Judge:
    """One stream's verdicts. Its closed epochs are `waiting`, by index, for `judge_waiting`; None if nothing came."""

    def __init__(self, montage: Montage, rate_hz: float, *, thinned: bool) -> None:
        self.waiting: dict[int, Electrodes | None] = {}
        self.rate_hz, self._montage = rate_hz, montage
        self.unit_known = True
        self.measured_rate: MeasuredRate | None = None  # Set by a live run whose samples come at another rate.
        self.derivations = Derivations(montage, rate_hz, judged=not thinned)  # Thinning scrambles the spectrum.
        self.choice = Choice(len(montage.derivations))
        self._check = None if thinned else SignalCheck(rate_hz)
        self._places = range(len(montage.derivations))

    def partial(self, index: int, electrodes: Electrodes) -> Epoch:
        """An epoch that is still open, on the derivation that is being scored. Changes nothing."""
        part = [self.choice.current], [electrodes]
        weighed = iter(weigh(self.derivations.signals(*part), self.rate_hz))
        [[derived]] = self.derivations.form(*part, weighed, advance=False)
        return self._epoch(index, derived, electrodes.raw)

    def signals(self, closed: dict[int, Electrodes | None]) -> list[np.ndarray]:
        """What `epochs` needs weighed."""
        return self.derivations.signals(self._places, [each for each in closed.values() if each])

    def epochs(self, closed: dict[int, Electrodes | None], weighed: Iterator[Weighed]) -> list[Epoch]:
        formed = self.derivations.form(self._places, [each for each in closed.values() if each], weighed)
        return [
            self._checked(self._choose(index, next(formed), electrodes.raw) if electrodes else self._missing(index))
            for index, electrodes in closed.items()
        ]

    def _missing(self, index: int) -> Epoch:
        return self._epoch(index, _nothing(len(self._montage.channels)), None)

    def _choose(self, index: int, derived: list[Derived], raw: np.ndarray) -> Epoch:
        if len(derived) == 1:
            return self._epoch(index, derived[0], raw)
        good = {place: one for place, one in enumerate(derived) if one.verdict == quality.OK}
        most_gap_s = min((one.gap_s for one in good.values()), default=0.0) + _TOLERATED_GAP_S
        whole = [place for place, one in good.items() if one.gap_s <= most_gap_s]
        chosen = self.choice.update([place for place in whole if not good[place].suspect] or whole)
        epoch = self._epoch(index, derived[chosen], raw)
        epoch.standby = {place: one.samples for place, one in good.items() if place != chosen}
        if not good and any(one.verdict == quality.NOISY for one in derived):  # The band is still on a head.
            epoch.quality = quality.NOISY
        return epoch

    def _epoch(self, index: int, derived: Derived, raw: np.ndarray | None) -> Epoch:
        (samples, verdict, gap_s, _), chosen = derived, self.choice.current
        name = self._montage.derivations[chosen][0].name
        return Epoch(index, samples, verdict, raw, gap_s, self.unit_known, name, chosen)

    def _checked(self, epoch: Epoch) -> Epoch:
        if self._check is not None:
            raw = None if epoch.raw is None else epoch.raw[self._montage.derivations[epoch.derivation][0].index]
            epoch.warnings = self._check.update(
                epoch.quality, raw, epoch.samples[0], self.measured_rate, self.unit_known
            )
            if epoch.warnings and UNIT in dict(epoch.warnings):
                self.unit_known = epoch.unit_known = False  # So the model and the slow waves go by the shape alone.
        return epoch


@cache
def _nothing(channels: int) -> Derived:
    return Derived(np.broadcast_to(np.float32(0), (channels, EPOCH_SAMPLES)), quality.MISSING, EPOCH_S)


def judge_waiting(judges: Sequence[Judge]) -> list[list[Epoch]]:
    """Each stream's waiting epochs. They are weighed together, which costs a fraction of weighing each alone.

    None is left waiting, even after a failure.
    """
    work = [(judge, judge.waiting) for judge in judges]
    for judge in judges:
        judge.waiting = {}
    signals = defaultdict[float, list[np.ndarray]](list)
    for judge, closed in work:
        signals[judge.rate_hz] += judge.signals(closed)
    weighed = {rate_hz: iter(weigh(raws, rate_hz)) for rate_hz, raws in signals.items()}
    return [judge.epochs(closed, weighed[judge.rate_hz]) for judge, closed in work]
