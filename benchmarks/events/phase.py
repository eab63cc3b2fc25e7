"""Where cues land in the experts' N3 of subjects on whom nothing was tuned, in chunks of 47 ms like a Muse's."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator
from itertools import product

import numpy as np

from benchmarks.events import ucddb
from tests.wave_runs import WaveRun, circular_mean_and_deviation_deg, phase_errors, wave_rule

_AIMS = list(product((0, 50, 100, 150), (0, -45, -90, 180)))  # Latency in ms, and phase.
_LEAST_EPOCHS = 10


def measure(arguments: Namespace) -> Iterator[tuple[str, str]]:
    rules = [wave_rule(name=f"{ms} ms, {deg}°", latency_s=ms / 1000, phase_deg=deg) for ms, deg in _AIMS]
    errors, minutes = defaultdict(list), []
    for path in ucddb.left_out(arguments.ucddb):
        samples, stages = ucddb.read(path)
        if len(epochs := samples.reshape(-1, ucddb.EPOCH)[stages == "N3"]) >= _LEAST_EPOCHS:
            triggers = WaveRun(ucddb.RATE_HZ, *rules).play(epochs.ravel(), "N3").triggers
            minutes.append(len(epochs) / 2)
            for rule in rules:
                landings_s = [trigger["at_s"] for trigger in triggers if trigger["rule"] == rule.name]
                errors[rule.name].append(phase_errors(epochs.ravel(), ucddb.RATE_HZ, landings_s, rule.phase_deg))
    yield "N3", f"{sum(minutes):.0f} minutes of {len(minutes)} subjects"
    for name, by_subject in errors.items():
        mean, deviation = circular_mean_and_deviation_deg(pooled := np.concatenate(by_subject))
        worst = np.abs([circular_mean_and_deviation_deg(each) for each in by_subject if len(each) >= 20]).max(axis=0)
        figures = f"mean {mean:+.0f}°, SD {deviation:.0f}°, {len(pooled) / sum(minutes):.1f} a minute"
        yield name, f"{figures}; worst subject {worst[0]:.0f}° and {worst[1]:.0f}°"
