"""Whatever streamsleep exports, it reads back, and knows as its own."""

from datetime import datetime

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from recording_files import noise, read_whole

from streamsleep import Label, Stage
from streamsleep.formats import own_files
from streamsleep.formats.exports import events
from streamsleep.formats.exports.edf import encode_night
from streamsleep.formats.exports.signals import Signals
from streamsleep.formats.exports.table import LABEL_TABLE, label_table
from streamsleep.formats.hypnograms import read_hypnogram
from streamsleep.formats.output import Output
from streamsleep.sleep.review import Review
from streamsleep.stages import SCORED_STAGES
from streamsleep.stream.chunk import Chunk

START = datetime(2024, 3, 14, 23, 59, 15)
RATE_HZ = 64
NAMES = st.sampled_from(["rem-cue", "REM", "N2", "Sleep stage W", "light", "3", "a;b", "a|b", "a,\tb", "=1"]) | st.text(
    max_size=12
)


def exported(kind, labels, firings, review):
    triggers = [{"onset_s": onset_s, "rule": name, "sound": name, "played": True} for onset_s, name in firings]
    markers = [{"onset_s": onset_s, "label": name, "action": "note"} for onset_s, name in firings]
    moments = events.moments_of(triggers, markers)
    if kind in ("csv", "tsv"):
        return LABEL_TABLE, label_table(labels, [x.stage for x in labels], review, "\t" if kind == "tsv" else ",")
    if kind == "bids":
        return own_files.BIDS_EVENTS, events.bids_events(labels, moments, review)
    if kind == "yasa":
        return own_files.remembered("a list of stages"), events.yasa_hypnogram(labels, review)
    chunk = Chunk(noise(len(labels) * 30 * RATE_HZ)[np.newaxis], RATE_HZ, 0, "uV")
    options = {"epochs": labels, "moments": moments, "review": review, "bdf": kind == "bdf"}
    signals = Signals(lambda: [chunk], RATE_HZ, len(labels), ["Fp1"], ["eeg"], ["uV"])
    return own_files.EDF_EXPORT, b"".join(encode_night(signals, start=START, **options))


@pytest.mark.parametrize("kind", ["csv", "tsv", "bids", "yasa", "edf", "bdf"])
@given(
    stages=st.lists(st.sampled_from(Stage), min_size=1, max_size=12),
    firings=st.lists(st.tuples(st.floats(0, 0.99), NAMES), max_size=20),
    correction=st.none() | st.sampled_from(Stage),
    channel=NAMES,
)
@example(stages=[Stage.REM, Stage.W], firings=[(0.5, "rem-cue")], correction=None, channel="Fp1")
@example(stages=[Stage.W], firings=[(0.5, "a;b")] * 9, correction=Stage.N1, channel="a;b")
@example(stages=[Stage.UNS] * 3, firings=[], correction=None, channel="a|b")
def test_every_export_is_read_back_with_its_stages(tmp_path_factory, kind, stages, firings, correction, channel):
    shares = [{name: float(name == stage) for name in SCORED_STAGES} for stage in stages]
    labels = [
        Label(n, stage, "final", 1, max(shares[n].values()), shares[n], "ok", channel if n % 5 else "AF8")
        for n, stage in enumerate(stages)
    ]
    duration_s = 30 * len(stages)
    review = Review() if correction is None else Review({0: correction}, 0, len(stages))
    own, content = exported(kind, labels, [(share * duration_s, name) for share, name in firings], review)
    Output(path := tmp_path_factory.getbasetemp() / f"export.{kind}", own).write(content)  # Over the one before.

    expected = [[*SCORED_STAGES, Stage.UNS].index(review.stage_of(label)) for label in labels]
    assert (read_hypnogram(path, start=START, duration_s=duration_s) % 6).tolist() == expected
    assert (read_hypnogram(path) % 6).tolist() == expected
    assert own_files.holds_model_labels(path)
    if kind in ("edf", "bdf"):
        source, samples = read_whole(path)
        assert source.start == START
        np.testing.assert_allclose(samples[0], noise(duration_s * RATE_HZ), atol=0.01)
