"""Filters samples of any rate into frames, about 64 a second, which are all that the detectors read."""

import math

import numpy as np

from streamsleep.kernels import kernel
from streamsleep.sleep.events import biquads
from streamsleep.sleep.events.biquads import step

# A frame's columns. SLOW is the waveform below 10 Hz. SIGMA_TOP and SIGMA_BOTTOM are the extremes of the spindle band,
# and SIGMA_SLOPE is the power of its differences. The others up to FAST are powers. CALM is the detector's to fill.
SLOW, SIGMA, SIGMA_SLOPE, BROAD, ALPHA, FAST, SIGMA_TOP, SIGMA_BOTTOM, USABLE, CALM = range(10)
RING = 4096  # Frame k is row k % RING. That holds an epoch and ten seconds more, at any rate.

_FRAME_RATE_HZ = 64
_LARGEST_UV = 1e9
_BRIDGED_S = 0.1  # A lost Bluetooth packet or two.
_STUCK_S = 0.25
_SETTLING_S = 1.0
_OFFSET, _LAST, _UNCHANGED, _MISSING, _GOOD, _LAST_SIGMA = range(6)


@kernel(fastmath={"reassoc"})
def mean(frames: np.ndarray, column: int, last: int, count: int) -> float:
    """Over the `count` frames that end with `last`."""
    total, values = 0.0, frames[:, column]
    for age in range(count):
        total += values[(last - age) & (RING - 1)]
    return total / count


@kernel()
def _filter(
    samples: np.ndarray,
    index: int,
    rate_hz: float,
    hop: int,
    sections: np.ndarray,
    ends: np.ndarray,
    memory: np.ndarray,
    state: np.ndarray,
    frames: np.ndarray,
) -> None:
    frame, number, filled = frames[index // hop % RING], index // hop, index % hop
    for i in range(len(samples)):
        if filled == hop:
            number, filled = number + 1, 0
            frame = frames[number % RING]
        if filled == 0:
            frame.fill(0)
        value, filled = np.float64(samples[i]), filled + 1
        if abs(value) < _LARGEST_UV:
            state[_UNCHANGED] = state[_UNCHANGED] + 1 if value == state[_LAST] else 0
            state[_LAST], state[_MISSING] = value, 0
        else:
            state[_MISSING] += 1
        if state[_MISSING] > _BRIDGED_S * rate_hz or state[_UNCHANGED] > _STUCK_S * rate_hz:
            state[_GOOD] = frame[USABLE] = 0
            continue
        if state[_GOOD] == 0:  # The filters start from this level, so that no offset rings through them.
            state[_OFFSET], state[_LAST_SIGMA] = state[_LAST], 0
            memory.fill(0)
        state[_GOOD] += 1
        clean = step(state[_LAST] - state[_OFFSET], sections, memory, 0, ends[0])
        frame[SLOW] += step(clean, sections, memory, ends[0], ends[1]) / hop
        sigma = step(clean, sections, memory, ends[1], ends[2])
        frame[ALPHA] += step(clean, sections, memory, ends[2], ends[3]) ** 2 / hop
        broad = step(clean, sections, memory, ends[3], ends[4])
        frame[FAST] += step(broad, sections, memory, ends[4], ends[5]) ** 2 / hop
        frame[BROAD] += broad**2 / hop
        frame[SIGMA] += sigma**2 / hop
        frame[SIGMA_SLOPE] += (sigma - state[_LAST_SIGMA]) ** 2 / hop
        frame[SIGMA_TOP], frame[SIGMA_BOTTOM] = max(frame[SIGMA_TOP], sigma), min(frame[SIGMA_BOTTOM], sigma)
        frame[USABLE], state[_LAST_SIGMA] = state[_GOOD] > _SETTLING_S * rate_hz, sigma


class Frames:
    """Frame k is made of the samples from k * hop on. `count` of them are whole."""

    def __init__(self, sample_rate_hz: float) -> None:
        self.sample_rate_hz = rate_hz = float(sample_rate_hz)
        self.hop = max(1, round(rate_hz / _FRAME_RATE_HZ))
        self.rate_hz = rate_hz / self.hop
        self.rows = np.zeros((RING, CALM + 1))
        self.position = self.count = 0
        clean = biquads.offset_blocker(0.1, rate_hz) + biquads.notch(50, rate_hz) + biquads.notch(60, rate_hz)
        slow, sigma = biquads.butterworth(2, 10, rate_hz), biquads.band_pass(10.5, 16.5, rate_hz)
        alpha = biquads.band_pass(7.5, 10.5, rate_hz)
        broad = biquads.butterworth(2, 3.5, rate_hz, high=True) + biquads.butterworth(4, 30, rate_hz)
        bank = [clean, slow, sigma, alpha, broad, biquads.butterworth(6, 19, rate_hz, high=True)]
        self._sections, self._ends = np.concatenate(bank), np.cumsum([len(part) for part in bank])
        self._memory, self._state = np.zeros((len(self._sections), 2)), np.zeros(6)
        self._state[_MISSING] = math.inf
        self._slow = clean + slow
        self.sigma_delay_s = biquads.delay_s(clean + sigma, 13, rate_hz)
        self.broad_lead = round((self.sigma_delay_s - biquads.delay_s(clean + broad, 13, rate_hz)) * self.rate_hz)

    def push(self, samples: np.ndarray) -> None:
        """Float32 samples from `position` on, at most an epoch's, with NaN for those that are missing."""
        bank = self._sections, self._ends, self._memory
        _filter(samples, self.position, self.sample_rate_hz, self.hop, *bank, self._state, self.rows)
        self.position += len(samples)
        self.count = self.position // self.hop

    def restart(self, position: int) -> None:
        """Go on from `position` with another signal, or after a long gap."""
        self.position, self.count = position, position // self.hop
        self.rows[:] = self._state[:] = 0
        self._state[_MISSING] = math.inf

    def newest(self, duration_s: float) -> np.ndarray:
        return self.rows[np.arange(self.count - int(duration_s * self.rate_hz), self.count) % RING]

    def slow_response(self, frequencies_hz: np.ndarray) -> np.ndarray:
        """From the signal at time k / rate_hz to SLOW of frame k."""
        averaging = np.exp(2j * np.pi * np.outer(frequencies_hz, np.arange(self.hop)) / self.sample_rate_hz)
        return biquads.response(self._slow, frequencies_hz, self.sample_rate_hz) * averaging.mean(axis=1)
