"""Test vectors: a short night, and what an app must get from it."""

import json

import numpy as np
import onnx

from streamsleep.formats.own_files import Kind
from streamsleep.train.portable.comparison import PortableScorer
from streamsleep.train.portable.trial_nights import noises, simulated_sleep

FORMAT_VERSION = 1

_TITLE = "streamsleep test vectors"
_EPOCHS = 20
_TOLERANCE = 0.01
_STEPS_PER_UV = 8  # Every language reads such numbers into float32 exactly.

VECTORS = Kind("a file of test vectors", lambda path: json.loads(path.read_bytes())["format"] == _TITLE)


def vectors_json(portable: onnx.ModelProto) -> str:
    """docs/building/apps.md describes the format."""
    scorer = PortableScorer(portable)
    rate_hz = scorer.rate_hz
    epochs = simulated_sleep(rate_hz, _EPOCHS, seed=1)
    epochs[3, rate_hz : 3 * rate_hz] = epochs[6] = np.nan
    epochs[12], epochs[15] = noises(rate_hz)[0], 0
    epochs = np.round((epochs + 800) * _STEPS_PER_UV) / _STEPS_PER_UV
    answers = scorer.score(epochs.ravel())
    steps = [
        {
            "samples": np.where(np.isnan(samples), np.array(None), samples).tolist(),
            "quality": int(quality),
            "probabilities": probabilities.astype(float).round(5).tolist(),
        }
        for samples, probabilities, quality in zip(epochs, *answers, strict=True)
    ]
    head = {"format": _TITLE, "version": FORMAT_VERSION, "tolerance": _TOLERANCE}
    metadata = {entry.key: entry.value for entry in portable.metadata_props}
    return json.dumps(
        head | {"metadata": metadata, "stages": answers.final_stages(), "epochs": steps}, separators=(",", ":")
    )
