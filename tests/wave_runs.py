"""Feeds the rule engine samples as a live run does, with given stages and the samples' own clock."""

import math

import numpy as np

from streamsleep import Label, Stage
from streamsleep.cues.engine import RuleEngine
from streamsleep.cues.options import CueOptions
from streamsleep.cues.rules import Rule
from streamsleep.messages.cue_events import Detection, Trigger
from streamsleep.messages.events import Labels, NightInfo, Samples
from streamsleep.stream.chunk import Chunk

START = 1_800_000_000.0


def wave_rule(on="slow_wave", **settings):
    return Rule(**{"name": on, "on": on, "stages": frozenset([Stage.N2, Stage.N3]), "cooldown_s": 2.5} | settings)


class FakePlayer:
    """Every sound lasts `length_s`. `dropped` is for the test to fill from `owners`."""

    notice_s, can_ring, is_silent, has_speaker = 0.05, False, False, True

    def __init__(self, length_s=0.05):
        self.length_s, self.played, self.owners, self.hushed, self.dropped = length_s, [], [], [], []

    def duration_s(self, sound):
        return self.length_s

    def play(self, sound, volume, owner, due):
        self.played.append((volume, due))
        self.owners.append(owner)
        return True

    def hush(self, owner):
        self.hushed.append(owner)

    def take_dropped(self, *, closing=False):
        dropped, self.dropped = self.dropped, []
        return dropped

    def ring(self, on):
        pass


class WaveRun:
    """It is also the engine's clock. `triggers` and `events` are JSON, as subscribers get them."""

    def __init__(self, rate_hz, *rules, earlier=(), player=None, **options):
        self.night = NightInfo("band", "night", START, rate_hz, ("C3",), "model")
        self.emitted, self.now = [], START
        options = CueOptions(rules=rules, events=True, **options)
        earlier = [Trigger.from_json(trigger) for trigger in earlier]
        self.engine = RuleEngine(options, self, self.emitted.append, earlier=earlier, player=player)

    def time(self):
        return self.now

    @property
    def triggers(self):
        return [event.to_json() for event in self.emitted if isinstance(event, Trigger)]

    @property
    def events(self):
        return [event.to_json() for event in self.emitted if isinstance(event, Detection)]

    def play(self, samples, stages, *, chunk_s=12 / 256, late_s=0.001, held_s=0.0, first_epoch=0, unit_known=True):
        """`stages` has one for each epoch, or is one for all. With no `late_s` the samples are a replay's.

        `held_s` is how long each chunk waits in the scorer before the engine gets it.
        """
        rate_hz = self.night.rate_hz
        count = int(len(samples) / rate_hz / 30)
        stages, size = [stages] * count if isinstance(stages, str) else stages, max(1, round(chunk_s * rate_hz))
        for epoch in range(first_epoch, count):
            first, end = (math.ceil(number * 30 * rate_hz - 1e-6) for number in (epoch, epoch + 1))
            for index in range(first, end, size):
                chunk = Chunk(samples[None, index : min(end, index + size)], rate_hz, index)
                self.now = START + chunk.end / rate_hz + late_s + held_s
                self.engine.handle(Samples(self.night, chunk, "C3", unit_known, self.now - held_s, late_s))
            label = Label(epoch, Stage(stages[epoch]), "provisional", 0, 0.9, {}, "ok")
            self.engine.handle(Labels(self.night, [label], "", 0, [], 0, late_s))
        return self

    @property
    def landings_s(self):
        return np.array([trigger["at_s"] for trigger in self.triggers])

    def complete(self, kind):
        return [event for event in self.events if (event["kind"], event["status"]) == (kind, "complete")]


def phase_errors(samples, rate_hz, times_s, phase_deg, band_hz=(0.5, 2.0)):
    """In radians, against the Hilbert phase after a second-order Butterworth band-pass run both ways."""
    from scipy import signal

    wave = signal.hilbert(signal.sosfiltfilt(signal.butter(2, band_hz, "band", fs=rate_hz, output="sos"), samples))
    landed = np.interp(np.asarray(times_s) * rate_hz, np.arange(len(wave)), wave)
    return np.angle(landed * np.exp(-1j * np.radians(phase_deg)))


def circular_mean_and_deviation_deg(errors):
    resultant = np.exp(1j * errors).mean()
    return np.degrees(np.angle(resultant)), np.degrees(np.sqrt(-2 * np.log(abs(resultant))))
