"""Front ends: pure functions from an epoch's samples [channels, 3000] to features, named in a bundle's manifest."""

from collections.abc import Callable

import numpy as np

from streamsleep.dsp.filter_bank import THINNING
from streamsleep.features.bands import bands
from streamsleep.features.handcrafted import handcrafted, handcrafted_thinned


def _raw(samples: np.ndarray) -> np.ndarray:
    return np.asarray(samples, np.float32)


def _thinned(samples: np.ndarray) -> np.ndarray:
    """[phases, channels, 600]: every fifth sample, from each of the five starting points."""
    return np.ascontiguousarray(samples.reshape(len(samples), -1, THINNING).transpose(2, 0, 1), np.float32)


FRONT_ENDS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "bands": bands,
    "raw": _raw,
    "thinned": _thinned,
    "handcrafted": handcrafted,
    "handcrafted-thinned": handcrafted_thinned,
}
