"""Second-order filter sections, each a row of b0, b1, b2, a1, a2. They spare the default install SciPy."""

import math

import numpy as np

from streamsleep.kernels import kernel

Section = tuple[float, float, float, float, float]


def _bilinear(numerator: tuple[float, float, float], damping: float, warped: float) -> Section:
    """Of (n2 s² + n1 s + n0) / (s² + damping s + 1), with s = 1j at the frequency whose tangent is `warped`."""
    n2, n1, n0 = numerator[0], numerator[1] * warped, numerator[2] * warped**2
    d1, d0 = damping * warped, warped**2
    a0 = 1 + d1 + d0
    return (n2 + n1 + n0) / a0, 2 * (n0 - n2) / a0, (n2 - n1 + n0) / a0, 2 * (d0 - 1) / a0, (1 - d1 + d0) / a0


def _warp(frequency_hz: float, rate_hz: float) -> float:
    return math.tan(math.pi * frequency_hz / rate_hz)


def butterworth(order: int, cutoff_hz: float, rate_hz: float, *, high: bool = False) -> list[Section]:
    """A low-pass, or a high-pass, of even order."""
    dampings = (2 * math.sin(math.pi * (2 * k + 1) / (2 * order)) for k in range(order // 2))
    return [_bilinear((1, 0, 0) if high else (0, 0, 1), damping, _warp(cutoff_hz, rate_hz)) for damping in dampings]


def band_pass(low_hz: float, high_hz: float, rate_hz: float) -> list[Section]:
    """Butterworth, with two poles at each edge."""
    low, high = _warp(low_hz, rate_hz), _warp(high_hz, rate_hz)
    poles = np.roots([1, -(high - low) * np.exp(0.75j * np.pi), low * high])
    return [_bilinear((0, (high - low) / abs(pole), 0), -2 * pole.real / abs(pole), abs(pole)) for pole in poles]


def offset_blocker(cutoff_hz: float, rate_hz: float) -> list[Section]:
    """A first-order high-pass."""
    warped = _warp(cutoff_hz, rate_hz)
    return [(1 / (1 + warped), -1 / (1 + warped), 0, (warped - 1) / (warped + 1), 0)]


def notch(frequency_hz: float, rate_hz: float) -> list[Section]:
    """Nothing, if the rate is too low to carry that frequency."""
    return [_bilinear((1, 0, 1), 0.2, _warp(frequency_hz, rate_hz))] if frequency_hz < 0.48 * rate_hz else []


def response(sections: list[Section], frequencies_hz: np.ndarray, rate_hz: float) -> np.ndarray:
    delay = np.exp(-2j * np.pi * frequencies_hz / rate_hz)
    gains = [(b0 + delay * (b1 + delay * b2)) / (1 + delay * (a1 + delay * a2)) for b0, b1, b2, a1, a2 in sections]
    return np.prod(gains, axis=0)


def delay_s(sections: list[Section], frequency_hz: float, rate_hz: float) -> float:
    """How long the envelope of a wave takes to pass."""
    below, above = response(sections, np.array([frequency_hz - 0.5, frequency_hz + 0.5]), rate_hz)
    return float(np.angle(below / above)) / (2 * np.pi)


@kernel()
def step(value: float, sections: np.ndarray, memory: np.ndarray, first: int, end: int) -> float:
    """Pass one sample through the rows `first` to `end`."""
    for i in range(np.uint64(first), np.uint64(end)):  # Unsigned, so that Numba leaves out negative indices.
        out = sections[i, 0] * value + memory[i, 0]
        memory[i, 0] = sections[i, 1] * value - sections[i, 3] * out + memory[i, 1]
        memory[i, 1] = sections[i, 2] * value - sections[i, 4] * out
        value = out
    return value
