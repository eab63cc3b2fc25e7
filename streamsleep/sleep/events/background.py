"""The sleeper's usual powers, which all thresholds are multiples of, and the moments that depart from them."""

import numpy as np

from streamsleep.kernels import kernel
from streamsleep.sleep.events.frames import ALPHA, BROAD, CALM, FAST, RING, SIGMA, SLOW, USABLE, mean

WINDOW_S = 0.4
REMEMBERED_EPOCHS = 20

_LARGEST = 60.0  # Times the background's amplitude; no slow wave comes near it.
_FLAT = 0.02
_MUSCLE, _MUSCLE_S = 6.0, 0.5
_WAKING_ALPHA, _ALPHA_SHARE, _ALPHA_S = 7.0, 0.4, 3  # The AASM's shortest arousal.


def usual_powers(frames: np.ndarray, rate_hz: float) -> np.ndarray | None:
    """The median of each column over short windows of an epoch, or None if too little of it is usable."""
    width = round(WINDOW_S * rate_hz)
    windows = np.ones(width) @ frames[: len(frames) // width * width].reshape(-1, width, frames.shape[1]) / width
    usable = windows[windows[:, USABLE] == 1]
    return median_row(usable) if 2 * len(usable) > len(windows) else None


def median_row(rows: np.ndarray) -> np.ndarray:
    """`np.median` along the first axis, which takes several times as long on so few rows."""
    ordered = np.sort(rows, axis=0)
    return np.asarray(ordered[(len(rows) - 1) // 2] + ordered[len(rows) // 2]) / 2


@kernel()
def mark_calm(frames: np.ndarray, first: int, end: int, rate_hz: float, usual: np.ndarray) -> int:
    """Fill CALM: no bad signal, and no muscle or alpha of an arousal. Returns the last frame that is not, or -1."""
    short, second, last = round(_MUSCLE_S * rate_hz), round(rate_hz), -1
    flat = _FLAT * usual[BROAD]
    for k in range(first, end):
        frame, muscle = frames[k % RING], mean(frames, FAST, k, short) - _MUSCLE * usual[FAST]
        frame[CALM] = (
            frame[USABLE] > 0
            and frame[SLOW] ** 2 < _LARGEST**2 * usual[BROAD]
            and (frame[BROAD] > short * flat or mean(frames, BROAD, k, short) > flat)  # One frame often settles it.
            and (muscle < 0 or muscle < 0.1 * mean(frames, SIGMA, k, short))  # A strong spindle leaks into FAST.
            and not _is_alpha(frames, k, second, usual)
        )
        if not frame[CALM]:
            last = k
    return last


@kernel()
def _is_alpha(frames: np.ndarray, k: int, second: int, usual: np.ndarray) -> bool:
    """In each of the last seconds, since a K-complex is brief."""
    for last in range(k, k - _ALPHA_S * second, -second):
        alpha = mean(frames, ALPHA, last, second)
        if alpha < _WAKING_ALPHA * usual[ALPHA] or alpha < _ALPHA_SHARE * mean(frames, BROAD, last, second):
            return False
    return True
