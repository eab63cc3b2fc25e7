"""Finds slow waves: a negative and then a positive half-wave, 0.5 to 2 s in all, that is large enough."""

import numpy as np

from streamsleep.kernels import kernel
from streamsleep.sleep.events.frames import CALM, RING, SLOW, Frames

_SHORTEST_S, _LONGEST_S = 0.5, 2.0
_LEAST_TROUGH, _LEAST_CREST = 0.3, 0.1  # Of the least amplitude.
_BAND_HZ = (0.25, 2.5)  # Wide enough to leave waves of 0.5 to 2 Hz their size.
_LOOK_AHEAD_S, _LOOK_BACK_S = 1.0, 3.0
_LAST, _DOWN, _TROUGH, _CREST, _DISTURBED = range(5)


def _taps(frames: Frames) -> np.ndarray:
    """A band-pass with no phase shift, not even that of the frames' filters, for the price of a second's wait.

    The oldest frame's tap comes first.
    """
    frequencies_hz = np.fft.rfftfreq(RING, 1 / frames.rate_hz)[1:-1]  # The frames' filters pass nothing at either end.
    squared = frequencies_hz**2
    wanted = 1 / (1 + (_BAND_HZ[0] ** 2 / squared) ** 2) / (1 + (squared / _BAND_HZ[1] ** 2) ** 4)
    impulse = np.fft.irfft(np.pad(wanted / frames.slow_response(frequencies_hz), 1))
    ahead, back = round(_LOOK_AHEAD_S * frames.rate_hz), round(_LOOK_BACK_S * frames.rate_hz)
    return impulse[np.arange(-ahead, back)[::-1]]


@kernel(fastmath={"reassoc"})
def _find(
    frames: np.ndarray,
    first: int,
    end: int,
    rate_hz: float,
    slow: np.ndarray,
    taps: np.ndarray,
    least: float,
    state: np.ndarray,
    found: np.ndarray,
) -> int:
    """Rows of `found` are the frame that gave it away, first frame, frames and amplitude. `slow` is room to work in."""
    if least == np.inf:
        state[_DISTURBED] = end - 1
        return 0
    count, oldest = 0, first + 1 - len(taps)
    for k in range(oldest, end):  # Side by side in memory, they are multiplied many at a time.
        slow[k - oldest] = frames[k % RING, SLOW]
    for k in range(first, end):
        value, recent = 0.0, slow[k - first :]
        for i in range(len(taps)):
            value += taps[i] * recent[i]
        if not frames[k % RING, CALM]:
            state[_DISTURBED] = k
        last, at = state[_LAST], k - round(_LOOK_AHEAD_S * rate_hz)
        if last >= 0 > value:
            down, size = at - value / (value - last), state[_CREST] - state[_TROUGH]
            if (
                state[_DOWN] > state[_DISTURBED]
                and _SHORTEST_S <= (down - state[_DOWN]) / rate_hz <= _LONGEST_S
                and size >= least
                and -state[_TROUGH] >= _LEAST_TROUGH * least
                and state[_CREST] >= _LEAST_CREST * least
            ):
                row = found[count]
                row[0], row[1], row[2], row[3] = k, state[_DOWN], down - state[_DOWN], size
                count += 1
            state[_DOWN], state[_TROUGH], state[_CREST] = down, 0, 0
        state[_LAST], state[_TROUGH], state[_CREST] = value, min(state[_TROUGH], value), max(state[_CREST], value)
    return count


class SlowWaveFinder:
    def __init__(self, frames: Frames) -> None:
        self._frames, self._taps = frames, _taps(frames)
        self._state, self._found = np.zeros(5), np.empty((RING // 16, 4))

    def find(self, first: int, least_uv: float) -> np.ndarray:
        """Reads the frames from `first` on. With an infinite `least_uv` it finds none."""
        frames = self._frames
        band_pass = np.empty(frames.count - first + len(self._taps)), self._taps
        count = _find(frames.rows, first, frames.count, frames.rate_hz, *band_pass, least_uv, self._state, self._found)
        return self._found[:count]
