"""A causal first-order high-pass that steps over unusable samples."""

import math

import numpy as np

from streamsleep.kernels import kernel


def coefficients(cutoff_hz: float, rate_hz: float) -> tuple[float, float]:
    """Gain and pole of the first-order Butterworth high-pass, by the bilinear transform."""
    warped = math.tan(math.pi * cutoff_hz / rate_hz)
    return 1 / (1 + warped), (1 - warped) / (1 + warped)


@kernel(fastmath={"contract"})
def high_pass(
    raw: np.ndarray,
    usable: np.ndarray,
    gain: float,
    pole: float,
    longest_bridge: int,
    state: np.ndarray,
    out: np.ndarray,
) -> None:
    """Filter `raw` into `out`, advancing `state`: the last input (NaN if unusable) and the last output.

    A gap of up to `longest_bridge` samples is bridged by a straight line. After a longer one, as at the very start,
    the filter takes the next sample for its steady state, so no offset ever rings through it.
    """
    previous, output = state[0], state[1]
    count = len(raw)
    i = 0
    while i < count:
        end = i
        while end < count and not usable[end]:
            end += 1
        slope = 0.0
        if end < count:
            if end - i <= longest_bridge and not math.isnan(previous):
                slope = (raw[end] - previous) / (end - i + 1)
            previous = raw[end] - slope
        else:
            previous = math.nan
        while i < end:
            output = pole * output + gain * slope if abs(output) + abs(slope) > 1e-12 else 0.0  # No denormals.
            out[i] = output
            i += 1
        # Two samples a step, so that half as many operations wait for the last output.
        while i + 1 < count and usable[i] and usable[i + 1]:
            first, second = np.float64(raw[i]), np.float64(raw[i + 1])
            rise = gain * (first - previous)
            out[i] = pole * output + rise
            output = pole * pole * output + (pole * rise + gain * (second - first))
            out[i + 1], previous = output, second
            i += 2
        if i < count and usable[i]:
            sample = np.float64(raw[i])
            output = pole * output + gain * (sample - previous)
            previous = sample
            out[i] = output
            i += 1
    state[0], state[1] = previous, output
