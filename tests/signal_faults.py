"""Ways in which real EEG reaches the scorer as something else. Each takes µV [n] and their stated rate."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import signal

Fault = Callable[[np.ndarray, float], np.ndarray]


def frozen(samples: np.ndarray, rate_hz: float, loop_s: float) -> np.ndarray:
    """From a quarter of the way on."""
    at = len(samples) // 4
    return np.append(samples[:at], np.resize(samples[at - round(loop_s * rate_hz) : at], len(samples) - at))


def _packets(samples: np.ndarray, size: int) -> np.ndarray:
    return samples[: len(samples) // size * size].reshape(-1, size)


def sent_twice(samples: np.ndarray, _rate_hz: float, size: int) -> np.ndarray:
    return _packets(samples, size).repeat(2, axis=0).ravel()


def filtered(samples: np.ndarray, rate_hz: float, kind: str, corner_hz: float, order: int) -> np.ndarray:
    sections = signal.butter(order, corner_hz, kind, fs=rate_hz, output="sos")
    return np.asarray(signal.sosfilt(sections, samples - samples[0]))


def stretched(samples: np.ndarray, _rate_hz: float, times: float) -> np.ndarray:
    """As if sampled at `times` the stated rate."""
    return np.asarray(signal.resample_poly(samples - samples.mean(), round(100 * times), 100))


def with_heartbeat(samples: np.ndarray, rate_hz: float, size_uv: float, t_wave: float = 0.3) -> np.ndarray:
    beats_s = np.cumsum(np.random.default_rng(0).normal(0.95, 0.04, int(len(samples) / rate_hz * 1.1)))
    time_s = np.arange(len(samples)) / rate_hz
    age_s = time_s + 0.25 - beats_s[np.searchsorted(beats_s, time_s + 0.25).clip(1) - 1] - 0.25
    waves = ((-0.16, 0.025, 0.12), (-0.03, 0.01, -0.12), (0, 0.012, 1), (0.03, 0.01, -0.25), (0.25, 0.05, t_wave))
    return samples + size_uv * sum(
        size * np.exp(-0.5 * ((age_s - at_s) / width_s) ** 2) for at_s, width_s, size in waves
    )


def with_wave(samples: np.ndarray, rate_hz: float, hz: float, size_uv: float, wander: float = 0.0) -> np.ndarray:
    seconds = np.arange(len(samples)) / rate_hz
    paces = 1 + np.random.default_rng(0).normal(0, wander, int(seconds[-1] / 3) + 2)
    cycles = np.cumsum(np.interp(seconds / 3, np.arange(len(paces)), paces)) * hz / rate_hz
    return samples + size_uv * np.sin(2 * np.pi * cycles)


def _centred(samples: np.ndarray) -> np.ndarray:
    return samples - np.median(samples)


def _zero_filled(samples: np.ndarray, _rate_hz: float, offset_uv: float) -> np.ndarray:
    packets = _packets(_centred(samples) + offset_uv, 12)
    return (packets * (np.random.default_rng(0).random((len(packets), 1)) > 0.1)).ravel()


FAULTS: dict[str, Fault] = {
    **{f"a frozen buffer of {s:g} s": partial(frozen, loop_s=s) for s in (0.1, 1, 2, 4, 17.3, 30, 60, 100.5)},
    **{f"packets of {size} sent twice": partial(sent_twice, size=size) for size in (1, 4, 12, 50, 128, 300, 1280)},
    **{f"{times:g} times the stated rate": partial(stretched, times=times) for times in (0.5, 0.8, 1.28, 2, 4)},
    **{
        f"a {kind}-pass of order {order} at {hz:g} Hz": partial(filtered, kind=kind, corner_hz=hz, order=order)
        for kind, corners_hz in (("high", (1, 2, 4)), ("low", (8, 12, 15, 20)))
        for hz in corners_hz
        for order in (1, 2, 4)
    },
    **{f"a heartbeat of {size} µV": partial(with_heartbeat, size_uv=size) for size in (20, 50, 100, 150, 400)},
    "a pulse of 40 µV": partial(with_wave, hz=1.05, size_uv=40, wander=0.03),
    "breathing of 150 µV": partial(with_wave, hz=0.25, size_uv=150, wander=0.1),
    **{f"a line of 20 µV at {hz} Hz": partial(with_wave, hz=hz, size_uv=20) for hz in (6, 14, 25, 40)},
    **{f"{gain:g} times the size": lambda x, _, gain=gain: x * gain for gain in (0.001, 0.1, 10, 45, 1000, 1e6)},
    "two channels interleaved": lambda x, _: np.column_stack([x, np.roll(x, 5000)]).ravel(),
    "packets back to front": lambda x, _: _packets(x, 12)[:, ::-1].ravel(),
    "packets swapped in pairs": lambda x, _: _packets(x, 24).reshape(-1, 2, 12)[:, ::-1].ravel(),
    "every other packet left out": lambda x, _: _packets(x, 12)[::2].ravel(),
    "zeros for lost packets": partial(_zero_filled, offset_uv=0),
    "zeros for lost packets, with an offset": partial(_zero_filled, offset_uv=800),
    "signed numbers read as unsigned": lambda x, _: _centred(x) % 2000,
    "an overflow at 50 µV": lambda x, _: (_centred(x) + 50) % 100,
    "clipped at 25 µV": lambda x, _: _centred(x).clip(-25, 25),
    "steps of 25 µV": lambda x, _: np.round(x / 25) * 25,
    "rectified": lambda x, _: np.abs(_centred(x)),
    "differences in place of samples": lambda x, _: np.diff(x),
    "sums in place of samples": lambda x, _: np.cumsum(_centred(x)),
}
