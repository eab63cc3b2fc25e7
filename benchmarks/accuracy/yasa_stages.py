"""YASA's stages for one channel: offline, and as it would be used live."""

import warnings

import mne
import numpy as np
import yasa

from streamsleep.stages import EPOCH_S

_CODES = {"W": 0, "WAKE": 0, "N1": 1, "N2": 2, "N3": 3, "R": 4, "REM": 4}
_HOUR_EPOCHS = 120
_FEWEST_EPOCHS = 10  # YASA asks for five minutes


def offline(samples_uv: np.ndarray, rate_hz: float) -> np.ndarray:
    """One stage for each epoch. YASA takes no gaps, so lost samples are interpolated for it."""
    known = np.flatnonzero(np.isfinite(samples_uv))
    filled = np.interp(np.arange(len(samples_uv)), known, samples_uv[known])
    with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
        raw = mne.io.RawArray(filled[None] * 1e-6, mne.create_info(["EEG"], rate_hz, "eeg"))
        predicted = yasa.SleepStaging(raw, eeg_name="EEG").predict()
    return np.array([_CODES[stage] for stage in getattr(predicted, "hypno", predicted)])


def rerun_on_last_hour(samples_uv: np.ndarray, rate_hz: float, wanted: np.ndarray) -> np.ndarray:
    """Each `wanted` epoch's stage from a run that ends with it; the first five minutes share one run."""
    epoch = round(EPOCH_S * rate_hz)
    stages = np.zeros(len(wanted), int)
    stages[:_FEWEST_EPOCHS] = offline(samples_uv[: _FEWEST_EPOCHS * epoch], rate_hz)
    for end in np.flatnonzero(wanted) + 1:
        if end > _FEWEST_EPOCHS:
            stages[end - 1] = offline(samples_uv[max(end - _HOUR_EPOCHS, 0) * epoch : end * epoch], rate_hz)[-1]
    return stages
