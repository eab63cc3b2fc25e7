"""The 28 features for each second of the selective auto-encoder (arXiv:1805.05036, appendix A)."""

from itertools import pairwise

import numpy as np

from streamsleep.dsp.filter_bank import THINNING
from streamsleep.errors import StreamsleepError
from streamsleep.stages import EPOCH_S

_SIGNALS = ("eeg", "eog", "emg")
COLUMNS = (
    *(f"{signal}_{band}" for signal in _SIGNALS for band in ("delta", "theta", "alpha", "beta", "gamma")),
    "emg_median",
    "eog_deviation",
    "eog_correlation",
    *(f"{signal}_{name}" for name in ("entropy", "kurtosis", "spectral_mean") for signal in _SIGNALS),
    "eeg_fractal_exponent",
)

# A second's spectrum has a bin for each Hz. A band runs from its edge to just below the next.
_BAND_EDGES_HZ = (1, 4, 8, 13, 20, 33)
_THINNED_BAND_EDGES_HZ = (1, 2, 4, 6, 8, 11)  # spindles fold down to 6 to 8 Hz
_LOW_PASS_HZ, _EMG_HIGH_PASS_HZ = 32, 10
_FILTER_ORDER = 4
_TINY = 1e-12


def handcrafted(samples: np.ndarray) -> np.ndarray:
    """µV `[EEG, EOG, (second EOG,) EMG; 3000]` to `[30, 28]`, after the paper's band-pass filters."""
    signals = _four_signals(samples)
    hz = np.fft.rfftfreq(signals.shape[1], EPOCH_S / signals.shape[1])
    spectra = np.fft.rfft(signals) / np.sqrt(1 + (hz / _LOW_PASS_HZ) ** (2 * _FILTER_ORDER))
    spectra[2] *= np.sqrt(1 - 1 / (1 + (hz / _EMG_HIGH_PASS_HZ) ** (2 * _FILTER_ORDER)))
    return _features(np.fft.irfft(spectra), _BAND_EDGES_HZ)


def handcrafted_thinned(samples: np.ndarray) -> np.ndarray:
    """The same from every fifth sample. All frequencies fold below 10 Hz, so no filter can part them."""
    return _features(_four_signals(samples[:, ::THINNING]), _THINNED_BAND_EDGES_HZ)


def _four_signals(samples: np.ndarray) -> np.ndarray:
    """EEG, EOG, EMG, and what the EOG is correlated with: the second EOG, or else the EEG."""
    if len(samples) not in (3, 4):
        raise StreamsleepError(
            f"the handcrafted features need 3 or 4 channels, not {len(samples)}. "
            "Give --channel for EEG, EOG, a second EOG if there is one, and EMG, in that order."
        )
    return samples[[0, 1, -1, 2 if len(samples) == 4 else 0]].astype(np.float64)


def _features(signals: np.ndarray, edges_hz: tuple[int, ...]) -> np.ndarray:
    seconds = signals.reshape(len(signals), EPOCH_S, -1)
    centred = seconds - seconds.mean(axis=-1, keepdims=True)
    squares = centred**2
    variance = squares.mean(axis=-1) + _TINY
    power = np.abs(np.fft.rfft(centred[:3])) ** 2 + _TINY
    bands = np.stack([power[..., low:high].sum(axis=-1) for low, high in pairwise(edges_hz)], axis=1)
    relative = bands / bands.sum(axis=1, keepdims=True)  # [signal, band, second]
    centres_hz = np.array([(low + high - 1) / 2 for low, high in pairwise(edges_hz)])
    entropy = -(squares[:3] * np.log(squares[:3] + _TINY)).sum(axis=-1)
    log_hz = np.log(np.arange(1, edges_hz[-1]))
    log_hz -= log_hz.mean()
    # Each feature is brought near a normal distribution, as the paper does before its z-score.
    columns = [
        np.arcsin(np.sqrt(relative)).reshape(-1, EPOCH_S),
        np.log(np.median(np.abs(seconds[2]), axis=-1) + 0.01),
        np.log(np.sqrt(variance[1]) + 0.01),
        (centred[1] * centred[3]).mean(axis=-1) / np.sqrt(variance[1] * variance[3]),
        np.arcsinh(entropy),
        np.log1p((squares[:3] ** 2).mean(axis=-1) / variance[:3] ** 2),
        np.log(centres_hz @ relative),
        -np.log(power[0, :, 1 : edges_hz[-1]]) @ log_hz / (log_hz @ log_hz),
    ]
    return np.ascontiguousarray(np.vstack(columns).T, np.float32)
