"""Measures `latency_ms` through a cable from the sound card to an input of the amplifier."""

import asyncio
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamsleep.cues.audio.sounds import RATE_HZ
from streamsleep.cues.audio.speaker import Playback, Speaker
from streamsleep.errors import StreamsleepError
from streamsleep.live.app import serve
from streamsleep.live.config import LiveConfig
from streamsleep.messages.events import Event, Samples, Sink
from streamsleep.scoring.model import Model
from streamsleep.stream.clock import Clock
from streamsleep.tasks import within

log = logging.getLogger(__name__)

# High enough for a sound card, and low enough for an amplifier.
_TONE_HZ, _BURST_S = 25.0, 0.16
_LAGS_S = np.arange(-0.1, 0.8, 0.0005)
_AHEAD_S = 0.2
_TIMES_BACKGROUND = 10
_AGREE_WITHIN_S = 0.05
_PATIENCE_S = 60.0


@dataclass(frozen=True)
class Latency:
    """Of the bursts that were `found` among those `sent`."""

    median_s: float
    least_s: float
    most_s: float
    found: int
    sent: int


def _envelope(from_start_s: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * np.clip(from_start_s / _BURST_S, 0, 1)) ** 2


def burst() -> np.ndarray:
    times_s = np.arange(round(_BURST_S * RATE_HZ)) / RATE_HZ
    return (_envelope(times_s) * np.sin(2 * np.pi * _TONE_HZ * times_s)).astype(np.float32)


def find_burst(times_s: np.ndarray, samples: np.ndarray) -> float | None:
    """When it begins, if one stands out. Only its envelope is matched, so polarity and gain do not matter."""
    near = (times_s > _LAGS_S[0]) & (times_s < _LAGS_S[-1] + _BURST_S) & np.isfinite(samples)
    if near.sum() < 2:
        return None
    times_s, samples = times_s[near], samples[near]
    shifted = (samples - np.median(samples)) * np.exp(-2j * np.pi * _TONE_HZ * times_s)
    match = np.array([abs(_envelope(times_s - lag_s) @ shifted) for lag_s in _LAGS_S])
    best = int(match.argmax())
    is_clear = 0 < best < len(match) - 1 and match[best] > _TIMES_BACKGROUND * np.median(match)
    return float(_LAGS_S[best]) if is_clear else None


def latency_of(dues: Sequence[float], heard: Sequence[Samples]) -> Latency:
    """`dues` are the bursts' Unix times. Each sample gets the time that a rule would give it."""
    # A chunk ends `late_s` before it arrives.
    times = np.concatenate(
        [s.arrived - s.late_s + np.arange(s.chunk.index - s.chunk.end, 0) / s.chunk.rate_hz for s in heard]
    )
    samples = np.concatenate([each.chunk.samples[0] for each in heard])
    lags_s = np.array([lag_s for due in dues if (lag_s := find_burst(times - due, samples)) is not None])
    lags_s = lags_s[abs(lags_s - np.median(lags_s)) < _AGREE_WITHIN_S] if len(lags_s) else lags_s
    if len(lags_s) <= len(dues) / 2:
        raise StreamsleepError(
            f'only {len(lags_s)} of {len(dues)} bursts showed in "{heard[-1].channel}" with the same delay. '
            "Check the cable and --channel, or raise --volume."
        )
    return Latency(float(np.median(lags_s)), float(lags_s.min()), float(lags_s.max()), len(lags_s), len(dues))


class _Listener(Sink):
    """Keeps the samples from the moment at which the scorer has learnt the stream's pace."""

    def __init__(self) -> None:
        self.heard: list[Samples] = []
        self.is_live = asyncio.Event()

    def wants_samples(self, device: str) -> bool:
        return True

    def handle(self, event: Event) -> None:
        if isinstance(event, Samples) and (event.night.key == self.heard[0].night.key if self.heard else event.late_s):
            self.heard.append(event)
            self.is_live.set()


async def measure_latency(
    config: LiveConfig, model: Model, speaker: Speaker, stop: asyncio.Event, *, volume: float, bursts: int
) -> Latency | None:
    """Runs a scorer, so that the samples take the same way as at night. None if it was stopped."""
    listener, clock, sent = _Listener(), Clock(), list[tuple[float, Playback | None]]()
    is_done = False

    async def play(_: object) -> None:
        nonlocal is_done
        if not await within(_PATIENCE_S, listener.is_live.wait()):
            raise StreamsleepError("no samples came in real time. Start the headband, and check --channel.")
        log.info('playing %d bursts on "%s"', bursts, speaker.name)
        for number in range(bursts):
            sent.append((due := clock.time() + _AHEAD_S, speaker.play(burst(), volume, speaker, due)))
            # Uneven, so that nothing periodic can pass for the bursts.
            await asyncio.sleep(_AHEAD_S + _LAGS_S[-1] + _BURST_S + 0.1 * math.modf(number * 0.618)[0])
        is_done = True
        stop.set()

    await serve(config, model, stop, [listener], play, clock=clock)
    if not is_done:
        return None
    if len(dues := [due for due, playback in sent if playback and playback.played]) <= bursts / 2:
        raise StreamsleepError(f'the speaker "{speaker.name}" played only {len(dues)} of {bursts} bursts. Try another.')
    return latency_of(dues, listener.heard)
