"""The recordings, and which of them the settings were chosen on."""

from pathlib import Path

import edfio
import numpy as np

RATE_HZ = 128
EPOCH = 30 * RATE_HZ
LAST_TUNING_SUBJECT = "ucddb014"
DEEP_SLEEP = slice(520 * EPOCH, 610 * EPOCH)  # Of the whole night: five minutes of descent, then N3.


def whole_night(folder: Path) -> Path:
    return folder / "nights" / "ucddb022.edf"


def read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Samples in µV, and the experts' stage of each epoch."""
    stages = np.loadtxt(path.with_suffix(".csv"), str, delimiter=",", skiprows=1)[:, 1]
    return edfio.read_edf(path).signals[0].data[: len(stages) * EPOCH], stages


def left_out(folder: Path) -> list[Path]:
    others = sorted((folder / "wake_and_deep").glob("*.edf"))
    return [whole_night(folder), *(path for path in others if path.stem > LAST_TUNING_SUBJECT)]
