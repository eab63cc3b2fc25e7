"""Finds spindles by the evidence of A7 (Lacourse et al. 2019): sigma power, and its share of the broad band.

A7 compares with the 15 s on either side and with a fixed power. Here both give way to the sleeper's own past, so that
the detector is causal and gain does not matter.
"""

import math

import numpy as np

from streamsleep.kernels import kernel
from streamsleep.sleep.events.background import WINDOW_S
from streamsleep.sleep.events.frames import BROAD, CALM, RING, SIGMA, SIGMA_BOTTOM, SIGMA_SLOPE, SIGMA_TOP, Frames, mean

ONGOING, COMPLETE, WITHDRAWN = range(3)

_LOWEST_HZ, _HIGHEST_HZ = 11.0, 16.0
_SHORTEST_S, _LONGEST_S = 0.5, 3.0
_CORE, _EDGE = 3.0, 1.7  # Times the usual sigma power: somewhere within a spindle, and all through it.
_SHARE = 0.55
_EDGE_OF_PEAK = 0.1  # A strong spindle ends sooner, or the window would stretch it and join it to the next.
_LONG_S, _EDGE_OF_LONG_PEAK = 1.75, 0.35  # One that goes on ends at its next dip, before it grows too long to count.
_FOUND, _PEAK, _PEAK_AT, _EARLIEST, _RESTING = range(5)


@kernel()
def _frequency_hz(frames: np.ndarray, last: int, count: int, sample_rate_hz: float) -> float:
    ratio = mean(frames, SIGMA_SLOPE, last, count) / max(mean(frames, SIGMA, last, count), 1e-300)
    return math.asin(min(1.0, math.sqrt(ratio) / 2)) * sample_rate_hz / math.pi


@kernel()
def _find(
    frames: np.ndarray,
    first: int,
    end: int,
    sample_rate_hz: float,
    hop: int,
    broad_lead: int,
    usual: float,
    state: np.ndarray,
    found: np.ndarray,
) -> int:
    """Rows of `found` are status, the frame that gave it away, first frame, frames, amplitude and frequency."""
    rate_hz, count = sample_rate_hz / hop, 0
    width, longest = round(WINDOW_S * rate_hz), int(_LONGEST_S * rate_hz)
    for k in range(first, end):
        power, calm = mean(frames, SIGMA, k, width), frames[k % RING, CALM] > 0
        if state[_FOUND] == 0:
            state[_RESTING] *= power > _EDGE * usual
            if not calm:
                state[_EARLIEST] = k + width
            if state[_RESTING] or k < state[_EARLIEST] or not power > _CORE * usual:
                continue
            if power < _SHARE * mean(frames, BROAD, k - broad_lead, width):
                continue
            if not _LOWEST_HZ <= _frequency_hz(frames, k, width, sample_rate_hz) <= _HIGHEST_HZ:
                continue
            state[_FOUND], state[_PEAK] = k, 0
        if power > state[_PEAK]:
            state[_PEAK], state[_PEAK_AT] = power, k
        is_long = k - state[_FOUND] > _LONG_S * rate_hz
        edge = max(_EDGE * usual, (_EDGE_OF_LONG_PEAK if is_long else _EDGE_OF_PEAK) * state[_PEAK])
        is_endless = k - state[_FOUND] > longest
        if k > state[_FOUND] and calm and power > edge and not is_endless:
            continue
        start = int(state[_FOUND])
        while start > max(state[_EARLIEST], k - longest - 1) and mean(frames, SIGMA, start - 1, width) > edge:
            start -= 1
        while start < state[_PEAK_AT] and mean(frames, SIGMA, start, width) <= edge:
            start += 1
        # A window's power belongs to its middle.
        onset = start - width // 2
        length = k + 1 - onset if k == state[_FOUND] else max(1, k - start)
        top = bottom = 0.0
        for j in range(onset, onset + length):
            top, bottom = max(top, frames[j % RING, SIGMA_TOP]), min(bottom, frames[j % RING, SIGMA_BOTTOM])
        hz = _frequency_hz(frames, onset + length - 1, length, sample_rate_hz)
        is_one = calm and _SHORTEST_S * rate_hz <= length <= longest and _LOWEST_HZ <= hz <= _HIGHEST_HZ
        status = ONGOING if k == state[_FOUND] else COMPLETE if is_one and not is_endless else WITHDRAWN
        row = found[count]
        row[0], row[1], row[2], row[3], row[4], row[5] = status, state[_FOUND], onset, length, top - bottom, hz
        count += 1
        if status != ONGOING:
            state[_FOUND], state[_EARLIEST], state[_RESTING] = 0, k + 1, is_endless
    return count


class SpindleFinder:
    def __init__(self, frames: Frames) -> None:
        self._frames, self._state, self._found = frames, np.zeros(5), np.empty((RING, 6))
        self._announced = self._found[:0]

    def find(self, first: int, usual_power: float) -> np.ndarray:
        """Reads the frames from `first` on. With an infinite `usual_power` none begins, and one that has begun ends."""
        frames = self._frames
        layout = frames.sample_rate_hz, frames.hop, frames.broad_lead
        found = self._found[: _find(frames.rows, first, frames.count, *layout, usual_power, self._state, self._found)]
        if len(found):
            self._announced = found[-1:].copy()
        return found

    def abandon(self) -> np.ndarray:
        """Withdraws the spindle that is going on, if one is."""
        withdrawn = self._announced[self._announced[:, 0] == ONGOING]
        withdrawn[:, 0], self._announced, self._state[:] = WITHDRAWN, self._found[:0], 0
        return withdrawn
