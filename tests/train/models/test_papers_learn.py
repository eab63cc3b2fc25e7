"""Each system learns to tell deep sleep from REM in real EEG, is exported, and scores a new subject's stream."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

pytest.importorskip("torch")

from streamsleep import Scorer
from streamsleep.scoring.model import Model
from streamsleep.sources.recording import RecordingSource
from streamsleep.stages import SCORED_STAGES
from streamsleep.train.data.pairing import find_recordings
from streamsleep.train.data.prepare import Preparation, prepare_files
from streamsleep.train.data.splits import Split
from streamsleep.train.design import Design, Settings
from streamsleep.train.export import export_checkpoint
from streamsleep.train.run import fit

N3, REM = 3, 4
ONE, THREE = ("Fpz-Cz",), ("Fpz-Cz", "EOG horizontal", "EMG submental")
TRAINING, TEST = ("ST7051J0", "ST7071J0", "ST7111J0"), "ST7131J0"


@cache
def whole_night(data, name, front_end, channels):
    (files,) = find_recordings([data / "thinned" / f"{name}-PSG.edf"])
    return prepare_files(files, Preparation(front_end, channels, thinned=True, wake_minutes=None))


def alternating(night, epochs):
    """Indices of runs of ten N3 and ten REM epochs in turn."""
    runs = [np.flatnonzero(night.targets == stage)[: epochs // 2].reshape(-1, 10) for stage in (N3, REM)]
    return np.stack(runs, axis=1).ravel()


@pytest.mark.parametrize(
    ("design", "channels"),
    [
        pytest.param(Design("sam", "thinned"), ONE, id="sam"),
        pytest.param(Design("sam", "thinned", encoder="lstm"), ONE, id="sam-lstm"),
        pytest.param(Design("sam", "thinned", bidirectional=True), ONE, id="sam-bidirectional"),
        pytest.param(Design("attnsleep", "thinned"), ONE, id="attnsleep"),
        pytest.param(Design("attnsleep", "thinned", input_epochs=3), ONE, id="attnsleep-3"),
        pytest.param(Design("tinysleepnet", "thinned", hass=True), THREE, id="tinysleepnet-hass"),
        pytest.param(Design("selective-ae", "handcrafted-thinned", attention="adaptive"), THREE, id="selective-ae"),
    ],
)
def test_it_learns_exports_and_scores_a_stream(shared_data, design, channels):
    nights = []
    for name in TRAINING:
        night = whole_night(shared_data, name, design.front_end, channels)
        chosen = alternating(night, 100)
        nights.append(replace(night, features=night.features[chosen], stages=night.stages[chosen]))
    split = Split(tuple(night.subject for night in nights), ())
    settings = Settings(passes=25) if design.arch == "selective-ae" else Settings(passes=5, learning_rate=1e-3)
    bundle, _ = export_checkpoint(fit(design, settings, nights, split), "small")

    test = whole_night(shared_data, TEST, design.front_end, channels)
    chosen = alternating(test, 60)
    samples = np.hstack([chunk.samples for chunk in RecordingSource(test.path, channels=channels).chunks()])
    stream = samples.reshape(len(channels), -1, 600)[:, chosen].reshape(len(channels), -1)
    scorer = Scorer(20, Model(bundle), thinned=True)
    labels = [label for chunk in np.array_split(stream, 47, axis=1) for label in scorer.push(chunk)] + scorer.finish()

    final = [SCORED_STAGES.index(label.stage) for label in labels if label.status == "final"]
    assert np.mean(final == test.stages[chosen]) >= 0.8
    assert bundle.manifest.live is not design.bidirectional
