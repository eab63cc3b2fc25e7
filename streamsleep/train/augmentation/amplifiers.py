"""What the `bands` descriptors of a night would have been through another amplifier, at another site.

Prepared nights have no waveform to filter. So a coarse spectrum is fitted to each epoch's twelve powers,
the amplifier acts on that spectrum, and each descriptor moves by as much as the spectrum says.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamsleep.features.bands import COLUMNS, bands
from streamsleep.features.contrasts import IS_POWER

Floats = NDArray[np.float32]
Curve = NDArray[np.float64]  # one value for each band of the coarse spectrum

_EDGES_HZ = np.array([0, 0.25, 0.5, 0.8, 1.2, 1.7, 2.4, 3.2, 4.2, 6, 8, 10, 12.5, 16, 20, 25, 30, 35, 40, 45, 50])
CENTRES_HZ = (_EDGES_HZ[1:] + _EDGES_HZ[:-1]) / 2
WIDTHS_HZ = np.diff(_EDGES_HZ)
SIGMA_BAND, _TOP_BAND = np.searchsorted(_EDGES_HZ, [14, 27]) - 1
_SLOW_BANDS = (CENTRES_HZ > 0.8) & (CENTRES_HZ < 3.2)
_LEVELS = 6
ENTROPIES = slice(COLUMNS.index("a5_entropy"), COLUMNS.index("d1_entropy") + 1)
SUMMARIES = [COLUMNS.index("spectral_entropy"), COLUMNS.index("edge_95_hz")]
# Gaussian noise has the entropy log(coefficients) - 0.73 at each level.
NOISE_ENTROPY = np.log([100, 100, 194, 381, 755, 1503]) - 0.73
_HEARTBEAT_ENTROPY_LOSS = np.array([0, 0, 0.1, 0.6, 1.4, 1.9])
_DRIFT_ENTROPY = (3.87, 0.27)  # mean and deviation at level a5
_FITTING_ROUNDS = 40
_STRENGTH = (0.2, 0.9)
_WAKE, _REM = 0, 4


@cache
def _responses() -> Floats:
    """[band, 12]: what unit power in each band adds to each power descriptor."""
    rng = np.random.default_rng(0)
    seconds = np.arange(3000) / 100
    rows = []
    for low, high in pairwise(_EDGES_HZ):
        angles = 2 * np.pi * (np.linspace(low, high, 66)[1:-1, None] * seconds + rng.random((64, 1)))
        rows.append(np.mean([bands(np.sqrt(2) * np.sin(angle)[None])[IS_POWER] for angle in angles], axis=0))
    return np.array(rows, np.float32)


@dataclass(frozen=True)
class FittedNight:
    """Descriptors [n, 20], with the coarse spectrum [n, band] that explains their powers."""

    features: Floats
    spectrum: Floats

    @classmethod
    def fit(cls, features: Floats) -> Self:
        """Multiplicative updates from a 1/f guess, which minimise the Itakura-Saito distance."""
        features = np.nan_to_num(features, posinf=0, neginf=0)
        responses, powers = _responses(), np.maximum(features[:, IS_POWER], 1e-6).astype(np.float64)
        guess = WIDTHS_HZ / (0.5 + CENTRES_HZ) ** 1.7
        spectrum = guess * np.median(powers / (guess @ responses), axis=1, keepdims=True)
        for _ in range(_FITTING_ROUNDS):
            explained = spectrum @ responses
            spectrum *= (powers / explained**2 @ responses.T) / (1 / explained @ responses.T)
        return cls(features, np.maximum(spectrum, 1e-12).astype(np.float32))

    def __getitem__(self, epochs: slice | NDArray[np.int64]) -> Self:
        return type(self)(self.features[epochs], self.spectrum[epochs])

    def through(self, power_gain: Curve, added: Curve | float = 0.0) -> Self:
        """After a filter's power gain and with added power, each [band] or [n, band]. Wavelet entropies stay."""
        spectrum = (self.spectrum * power_gain + added).astype(np.float32)
        features = self.features.copy()
        features[:, IS_POWER] *= (spectrum @ _responses()) / (self.spectrum @ _responses())
        (entropy, edge_hz), (new_entropy, new_edge_hz) = _summaries(self.spectrum), _summaries(spectrum)
        features[:, SUMMARIES[0]] += new_entropy - entropy
        moved_hz = (features[:, SUMMARIES[1]] + 0.5) * (new_edge_hz + 0.5) / (edge_hz + 0.5) - 0.5
        features[:, SUMMARIES[1]] = moved_hz.clip(0, 50)
        return type(self)(features, spectrum)

    def share_of(self, part: Curve) -> Curve:
        """[n, level]: how much of each wavelet level's variance a part of the spectrum is."""
        levels = _responses()[:, :_LEVELS]
        return np.minimum((part @ levels) / (self.spectrum @ levels), 1)


def _summaries(spectrum: Floats) -> tuple[Floats, Floats]:
    """Spectral entropy and the 95% edge."""
    widths_hz = WIDTHS_HZ.astype(np.float32)
    shares = spectrum / spectrum.sum(axis=1, keepdims=True) + 1e-12
    entropy = -(shares * np.log(shares / np.maximum(2 * widths_hz, 1))).sum(axis=1)
    return entropy, np.clip((0.95 - shares.cumsum(axis=1)) / shares + 1, 0, 1) @ widths_hz


def bump(centre_hz: float, log_width: float) -> Curve:
    return np.exp(-0.5 * (np.log(CENTRES_HZ / centre_hz) / log_width) ** 2)


_RIPPLES = np.array([bump(centre_hz, 0.5) for centre_hz in (0.3, 0.7, 1.5, 3, 6, 11, 20, 40)])
# Log power at a central site against Fpz-Cz, in rows by stage: more alpha and sigma, fewer eye movements.
_CENTRAL = np.tile(1.2 * bump(12, 0.75) - 0.2, (6, 1))
_CENTRAL[_WAKE] += 0.4 * bump(9.5, 0.25) - 0.8 * bump(1, 1)
_CENTRAL[_REM] -= 0.3 * bump(0.7, 0.8)


def random_amplifier(
    night: FittedNight, stages: NDArray[np.int64], rng: np.random.Generator, *, headband: bool = False
) -> FittedNight:
    """The night through one amplifier, site and set of artefacts drawn at random.

    A `headband` also has a weaker signal, a steeper high-pass and the noise of dry electrodes.
    """
    strength = rng.uniform(*_STRENGTH)
    gain = _filters(strength, rng) * _site(night.spectrum, stages, strength, rng)
    low_pass = np.ones(len(CENTRES_HZ))
    if rng.random() < 0.4:
        low_pass /= 1 + (CENTRES_HZ / rng.uniform(20, 45)) ** (2 * rng.choice([1, 2, 4, 12]))
    if headband:
        gain = gain * _headband_response(rng)
    typical = np.median(night.spectrum * gain, axis=0)
    white = typical[SIGMA_BAND] / WIDTHS_HZ[SIGMA_BAND] * WIDTHS_HZ
    noise = white * np.exp(rng.uniform(-12, -6))
    if rng.random() < 0.4:
        noise += white * np.exp(rng.uniform(-5, 0.3)) * (low_pass if rng.random() < 0.5 else 1)
    if headband:
        noise += _dry_electrode_noise(rng)
    heartbeat = white * low_pass * _heartbeat(rng) * (rng.random() < 0.2)
    drift = typical[_SLOW_BANDS].sum() * _drift(stages, rng) * (rng.random() < 0.3)

    changed = night.through(gain * low_pass, noise + heartbeat + drift)
    entropies = changed.features[:, ENTROPIES]
    noisy = changed.share_of(noise) ** 2
    entropies[:] = NOISE_ENTROPY + (entropies - NOISE_ENTROPY) * (1 - noisy) * rng.lognormal(0, 0.15 * strength, 6)
    entropies += rng.normal(0, 0.04 * strength, _LEVELS) + noisy * rng.normal(0, 0.03, entropies.shape)
    entropies -= changed.share_of(heartbeat) ** 1.5 * _HEARTBEAT_ENTROPY_LOSS
    entropies[:, 0] += changed.share_of(drift)[:, 0] * (rng.normal(*_DRIFT_ENTROPY, len(stages)) - entropies[:, 0])
    if low_pass[_TOP_BAND] < 0.6 and rng.random() < 0.7:
        # An emptied top level holds only what leaks from the level below and from the epoch's ends.
        leaked = entropies[:, -2] + NOISE_ENTROPY[-1] - NOISE_ENTROPY[-2]
        entropies[:, -1] += rng.random() * (leaked - entropies[:, -1])
        entropies[:, -1] -= rng.exponential(rng.uniform(0, 0.6), len(stages))
    return changed


def _filters(strength: float, rng: np.random.Generator) -> Curve:
    """A tilt, a smooth ripple, and a high-pass that is stronger or weaker than the recording's own."""
    tilt = rng.normal(0, 0.2) * np.log(CENTRES_HZ / 4.5)
    gain: Curve = np.exp(strength * (tilt + rng.normal(0, 0.35, len(_RIPPLES)) @ _RIPPLES))
    if rng.random() < 0.6:
        gain /= (1 + (10 ** rng.uniform(-1, 0) / CENTRES_HZ) ** 2) ** rng.integers(1, 3)
    elif rng.random() < 0.5:
        gain *= 1 + (rng.uniform(0.2, 1) / CENTRES_HZ) ** 2
    return gain


def _headband_response(rng: np.random.Generator) -> Curve:
    """A steeper high-pass than a laboratory's, and electrodes that lie closer together."""
    gain: Curve = np.exp(rng.uniform(-1.5, 0.3)) / (1 + (rng.uniform(0.3, 1.2) / CENTRES_HZ) ** 2)
    return gain


def _dry_electrode_noise(rng: np.random.Generator) -> Curve:
    """White noise of 1 to 4 µV up to 50 Hz, which rises as 1/f below a corner."""
    density: Curve = rng.uniform(1, 4) ** 2 / _EDGES_HZ[-1] * (1 + rng.uniform(0, 8) / np.maximum(CENTRES_HZ, 0.5))
    return density * WIDTHS_HZ


def _site(spectrum: Floats, stages: NDArray[np.int64], strength: float, rng: np.random.Generator) -> Curve:
    """[n, band]: unlike a filter, another site also changes how far the stages lie apart."""
    by_stage = _CENTRAL * rng.uniform(0.2, 1.2) * (rng.random() < 0.5)
    by_stage += rng.normal(0, 0.08 * strength, (len(_CENTRAL), len(_RIPPLES))) @ _RIPPLES
    logs = np.log(spectrum)
    stretch = rng.normal(0, 0.08) + rng.normal(0, 0.08, len(_RIPPLES)) @ _RIPPLES
    gain: Curve = np.exp(by_stage[stages] + (logs - np.median(logs, axis=0)).clip(-5, 5) * stretch)
    return gain


def _heartbeat(rng: np.random.Generator) -> Curve:
    """The spectrum of QRS spikes, relative to the sigma band."""
    shape = np.minimum(CENTRES_HZ / 8, 1) / (1 + (CENTRES_HZ / rng.uniform(15, 35)) ** 4)
    return shape * float(np.exp(rng.uniform(-3, 0)))


def _drift(stages: NDArray[np.int64], rng: np.random.Generator) -> Curve:
    """[n, band]: sweat and electrode drift that comes and goes, most in wake, relative to the slow waves."""
    draws = rng.normal(size=len(stages) + 7)
    course = 0.7 * draws[7:] + 0.25 * np.convolve(draws, np.ones(8), "valid") + (stages == _WAKE) * rng.uniform(0, 1.5)
    shape = np.zeros(len(CENTRES_HZ))
    shape[:4] = 1, rng.uniform(0.15, 0.6), rng.uniform(0.02, 0.15), 0.02
    return np.outer(np.exp(rng.uniform(-1, 2.2) + course * rng.uniform(0.5, 1.1)), shape)
