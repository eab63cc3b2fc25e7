"""Signals with no brain in them. Each takes a generator and the times of the samples, and has an RMS near 1."""

from collections.abc import Callable

import numpy as np
from scipy.signal import fftconvolve, lfilter, sawtooth

from benchmarks.contact.amplifiers import butterworth, log_uniform

Rng = np.random.Generator
Noise = Callable[[Rng, np.ndarray], np.ndarray]


def unit(samples: np.ndarray) -> np.ndarray:
    return np.asarray((samples - samples.mean()) / (samples.std() + 1e-12))


def shaped(rng: Rng, time_s: np.ndarray, gain: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    hz = np.fft.rfftfreq(len(time_s), time_s[1])
    hz[0] = hz[1]
    return unit(np.fft.irfft(rng.normal(size=2 * len(hz)).view(complex) * gain(hz), len(time_s)))


def coloured(rng: Rng, time_s: np.ndarray, exponent: float) -> np.ndarray:
    return shaped(rng, time_s, lambda hz: hz ** (-exponent / 2))


def any_colour(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    if rng.random() < 0.1:
        return unit(np.cumsum(rng.normal(size=len(time_s))))
    exponent = rng.choice([0, 1, 1, 2, rng.uniform(0.5, 2.2), rng.uniform(0.5, 2.2), rng.uniform(-1.5, 4)])
    return coloured(rng, time_s, exponent)


def _sine(rng: Rng, time_s: np.ndarray, hz: float) -> np.ndarray:
    return np.asarray(np.sqrt(2) * np.sin(2 * np.pi * (hz * time_s + rng.random())))


def _over_noise(rng: Rng, time_s: np.ndarray, samples: np.ndarray, most: float = 0.3) -> np.ndarray:
    return unit(unit(samples) + log_uniform(rng, 0.003, most) * any_colour(rng, time_s))


def _swell(rng: Rng, time_s: np.ndarray, every_s: float, depth: float) -> np.ndarray:
    knots_s = np.arange(0, time_s[-1] + every_s, every_s)
    return np.exp(np.interp(time_s, knots_s, rng.normal(0, depth, len(knots_s))))


def _shots(rng: Rng, time_s: np.ndarray, per_s: float) -> np.ndarray:
    shots = np.zeros(len(time_s))
    at = rng.integers(len(time_s), size=1 + rng.poisson(per_s * time_s[-1]))
    shots[at] = rng.normal(size=len(at))
    return shots


def _beats(rng: Rng, time_s: np.ndarray, every_s: float, jitter: float, shape: np.ndarray) -> np.ndarray:
    at_s = np.cumsum(every_s * (1 + jitter * rng.normal(size=int(time_s[-1] / every_s) + 3))) - every_s * rng.random()
    at = (at_s[(at_s >= 0) & (at_s < time_s[-1])] / time_s[1]).astype(int)
    beats = np.zeros(len(time_s))
    beats[at] = rng.normal(1, 0.06, len(at))
    return unit(fftconvolve(beats, shape, "same"))


def heartbeat(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    age_s = np.arange(-0.5, 0.5, time_s[1])
    waves = ((-0.18, 0.025, 0.12), (-0.03, 0.01, -0.12), (0, 0.012, 1), (0.03, 0.012, -0.25), (0.26, 0.05, 0.28))
    shape = sum(
        height * rng.lognormal(0, 0.4) * np.exp(-0.5 * ((age_s - at_s) / (width_s * rng.uniform(0.7, 1.5))) ** 2)
        for at_s, width_s, height in waves
        if at_s == 0 or rng.random() < 0.8
    )
    return _beats(rng, time_s, rng.uniform(0.55, 1.35), rng.uniform(0, 0.07), shape * rng.choice([-1, 1]))


def _ecg(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    breathing = rng.uniform(0, 0.7) * _sine(rng, time_s, rng.uniform(0.15, 0.4))
    if rng.random() < 0.3:
        return unit(heartbeat(rng, time_s) + log_uniform(rng, 0.3, 1.5) * any_colour(rng, time_s))
    return _over_noise(rng, time_s, heartbeat(rng, time_s) + breathing, 0.4)


def _tones(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    tones = sum(rng.uniform(0.2, 1) * _sine(rng, time_s, log_uniform(rng, 0.3, 30)) for _ in range(rng.geometric(0.55)))
    if rng.random() < 0.4:  # Faint, but far steadier than any rhythm of a brain.
        return unit(any_colour(rng, time_s) + log_uniform(rng, 0.15, 1) * unit(np.asarray(tones)))
    return _over_noise(rng, time_s, np.asarray(tones), 1.0)


def _repeating(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    """Any shape at all, again and again."""
    every_s, age_s = log_uniform(rng, 0.1, 2.5), np.arange(-1, 1, time_s[1])
    shape = coloured(rng, age_s + 1, rng.uniform(1, 5)) * np.exp(-((age_s / every_s / rng.uniform(0.05, 0.6)) ** 2))
    return _over_noise(rng, time_s, _beats(rng, time_s, every_s, rng.choice([0, 0.02]), shape))


def _pops(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    decay = np.exp(-time_s[1] / log_uniform(rng, 0.01, 5))
    return _over_noise(rng, time_s, lfilter([1], [1, -decay], _shots(rng, time_s, log_uniform(rng, 0.05, 4))), 0.5)


def handling(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    """Coloured noise that comes and goes, as when a loose band is rubbed."""
    swell = _swell(rng, time_s, log_uniform(rng, 0.4, 6), rng.uniform(0.3, 1.5))
    if rng.random() < 0.4:
        swell = np.where(swell > np.quantile(swell, rng.uniform(0.4, 0.9)), log_uniform(rng, 3, 30), 1)
    noise = unit(swell * shaped(rng, time_s, lambda hz: np.maximum(hz, 0.3) ** -rng.uniform(0, 1.2)))
    return _over_noise(rng, time_s, noise, 0.05) if rng.random() < 0.3 else noise


def _filtered(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    """White noise through a low-pass or a band-pass."""
    top_hz, order = log_uniform(rng, 0.2, 40), int(rng.choice([1, 2, 4, 8]))
    bottom_hz = top_hz * rng.choice([1e-3, rng.uniform(0.1, 0.9)])
    noise = shaped(rng, time_s, lambda hz: butterworth(hz / top_hz, order) * butterworth(-bottom_hz / hz, order))
    return unit(noise + rng.choice([0, log_uniform(rng, 0.002, 0.3)]) * rng.normal(size=len(time_s)))


def _band_passed_colour(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    """As an app's steep display filter leaves it."""
    bottom_hz, top_hz, order = log_uniform(rng, 0.3, 2), rng.uniform(15, 45), int(rng.choice([4, 8]))
    slope = rng.choice([0, 0.5, 1])
    return shaped(
        rng, time_s, lambda hz: butterworth(hz / top_hz, order) * butterworth(-bottom_hz / hz, order) / hz**slope
    )


def muscle(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    noise = shaped(rng, time_s, lambda hz: butterworth(-rng.uniform(12, 35) / hz, int(rng.choice([2, 4]))))
    return unit(noise * _swell(rng, time_s, log_uniform(rng, 0.3, 4), rng.uniform(0, 1)))


def _two_colours(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    """Drift or flicker over an amplifier's white floor."""
    knee_hz, exponent = log_uniform(rng, 0.3, 30), rng.choice([1, 2, rng.uniform(1, 4)])
    return shaped(rng, time_s, lambda hz: np.sqrt(1 + (knee_hz / hz) ** exponent))


def _drift(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    slow = shaped(rng, time_s, lambda hz: butterworth(hz / log_uniform(rng, 0.05, 1), 4))
    return _over_noise(rng, time_s, slow)


def _gliding_tone(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    hz = log_uniform(rng, 0.5, 20) * _swell(rng, time_s, log_uniform(rng, 1, 8), rng.uniform(0.02, 0.25))
    if rng.random() < 0.5:
        hz = rng.uniform(0.1, 3) + rng.uniform(3, 40) * (time_s / log_uniform(rng, 5, 60) + rng.random()) % 40
    swell = _swell(rng, time_s, 2, rng.choice([0, 0.4]))
    return _over_noise(rng, time_s, swell * np.sin(2 * np.pi * np.cumsum(hz) * time_s[1]))


def _telegraph(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    switches = np.cumsum(_shots(rng, time_s, log_uniform(rng, 0.2, 6)) != 0)
    return _over_noise(rng, time_s, switches % 2 if rng.random() < 0.5 else rng.normal(size=switches[-1] + 1)[switches])


def _knocks(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    """A swinging cable, or a moving head: each knock rings and dies away."""
    age_s, hz = time_s[time_s < 4], log_uniform(rng, 0.4, 12)
    ring = np.sin(2 * np.pi * hz * age_s) * np.exp(-age_s * hz / log_uniform(rng, 0.3, 6))
    if rng.random() < 0.4:
        ring = np.convolve(ring, ring[::-1])
    return _over_noise(rng, time_s, fftconvolve(_shots(rng, time_s, log_uniform(rng, 0.1, 3)), ring, "same"), 0.3)


def _held(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    """A link that repeats its last sample."""
    every = int(1 + log_uniform(rng, 0.008, 0.2) / time_s[1])
    return np.repeat(any_colour(rng, time_s)[::every], every)[: len(time_s)]


def _clipped(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    noise = any_colour(rng, time_s) if rng.random() < 0.6 else handling(rng, time_s)
    return unit(np.clip(noise, -rng.uniform(0.3, 2.5), rng.uniform(0.3, 2.5)))


# With each kind's share of the examples.
_FITTED: dict[Noise, float] = {
    any_colour: 0.26,
    _band_passed_colour: 0.03,
    _clipped: 0.04,
    _held: 0.02,
    _two_colours: 0.07,
    _filtered: 0.09,
    _tones: 0.09,
    _gliding_tone: 0.04,
    _ecg: 0.07,
    _repeating: 0.04,
    _pops: 0.05,
    _telegraph: 0.03,
    _knocks: 0.05,
    handling: 0.07,
    _drift: 0.03,
    muscle: 0.02,
}


def any_noise(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    """What the weights are fitted to: one kind, or now and then two at once."""
    first, second = (list(_FITTED)[n] for n in rng.choice(len(_FITTED), 2, p=list(_FITTED.values())))
    noise = first(rng, time_s)
    return noise + log_uniform(rng, 0.2, 1) * second(rng, time_s) if rng.random() < 0.06 else noise


NAMED: dict[str, Noise] = {
    "white noise": lambda rng, time_s: rng.normal(size=len(time_s)),
    "pink noise": lambda rng, time_s: coloured(rng, time_s, 1),
    "brown noise": lambda rng, time_s: unit(np.cumsum(rng.normal(size=len(time_s)))),
    "noise falling as 1/f^1.5": lambda rng, time_s: coloured(rng, time_s, 1.5),
    "mains hum over noise": lambda rng, time_s: unit(
        5 * _sine(rng, time_s, rng.choice([50, 60])) + coloured(rng, time_s, rng.choice([0, 1, 2]))
    ),
    "a 2 Hz sine": lambda rng, time_s: _sine(rng, time_s, 2) + rng.normal(0, rng.choice([0, 0.1]), len(time_s)),
    "a simulated ECG": _ecg,
    "electrode pops": _pops,
    "a contact that opens and closes": _telegraph,
    "a swinging cable": _knocks,
    "a gliding tone": _gliding_tone,
    "muscle alone": muscle,
    "clipped noise": _clipped,
    "noise with repeated samples": _held,
    "a band being handled": handling,
    "flicker over a white floor": _two_colours,
    "filtered white noise": _filtered,
}


def _octaves(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    """Voss and McCartney's pink noise: random values held for 1, 2, 4 ... samples."""
    return unit(sum(np.repeat(rng.normal(size=len(time_s) // 2**k + 1), 2**k)[: len(time_s)] for k in range(12)))


def _pulse(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    """An electrode that rests on an artery."""
    age_s = np.maximum(np.arange(-1, 1, time_s[1]), 0)
    shape = age_s**2 * np.exp(-age_s / 0.07) + 0.0008 * np.exp(-(((age_s - 0.4) / 0.08) ** 2))
    return _over_noise(rng, time_s, _beats(rng, time_s, rng.uniform(0.7, 1.2), 0.05, shape))


def _chaos(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    """The logistic map, stepped some tens of times a second."""
    values = [rng.uniform(0.1, 0.9)]
    for _ in range(int(time_s[-1] * rng.uniform(8, 60))):
        values.append(3.9 * values[-1] * (1 - values[-1]))
    return unit(np.interp(time_s, np.linspace(0, time_s[-1], len(values)), values))


def _snoring(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    breath = _sine(rng, time_s, rng.uniform(0.2, 0.3))
    return _over_noise(rng, time_s, breath + np.maximum(breath, 0) ** 2 * _sine(rng, time_s, rng.uniform(25, 60)))


def _radio(rng: Rng, time_s: np.ndarray) -> np.ndarray:
    """A phone's bursts, over a floating input."""
    return unit(2 * (time_s * rng.uniform(2, 9) % 1 < 0.125) * _sine(rng, time_s, 39) + coloured(rng, time_s, 1))


# None of these is among the examples that the weights are fitted to.
UNSEEN: dict[str, Noise] = {
    "a square wave": lambda rng, time_s: _over_noise(rng, time_s, np.sign(_sine(rng, time_s, rng.uniform(0.5, 6)))),
    "a sawtooth": lambda rng, time_s: _over_noise(rng, time_s, sawtooth(time_s * rng.uniform(2, 20))),
    "an artery's pulse": _pulse,
    "a chaotic oscillator": _chaos,
    "breathing with snores": _snoring,
    "a phone's radio bursts": _radio,
    "the last bit of a converter": lambda rng, time_s: np.round(
        0.5 * any_colour(rng, time_s) + rng.normal(0, 0.3, len(time_s))
    ),
    "heavy-tailed white noise": lambda rng, time_s: unit(rng.standard_t(2, len(time_s))),
    "a heavy-tailed random walk": lambda rng, time_s: unit(np.cumsum(rng.standard_t(2, len(time_s)))),
    "pink noise summed from octaves": _octaves,
    "hum that swells and fades": lambda rng, time_s: _over_noise(
        rng, time_s, _sine(rng, time_s, 50) * _swell(rng, time_s, 1, 0.7)
    ),
}
