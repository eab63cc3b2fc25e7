from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from onnx import TensorProto
from signal_faults import frozen, sent_twice

from streamsleep.dsp import contact, quality
from streamsleep.errors import StreamsleepError
from streamsleep.features import robust_contrasts
from streamsleep.scoring.bundle import load_bundle
from streamsleep.scoring.model import Model
from streamsleep.stream.off_skin import off_skin_uv
from streamsleep.train.portable.comparison import PortableScorer, compare
from streamsleep.train.portable.files import read_recording
from streamsleep.train.portable.graph import portable_graph
from streamsleep.train.portable.trial_nights import noises, simulated_sleep, with_gaps, with_offset
from streamsleep.train.portable.verification import verify

FIXTURES = Path(__file__).parents[2] / "fixtures"
RATE_HZ = 100


@pytest.fixture(scope="module")
def graph():
    return portable_graph(load_bundle(), RATE_HZ)


@pytest.fixture(scope="module")
def scorer(graph):
    return PortableScorer(graph)


def test_the_file_is_small_and_needs_only_standard_operators_and_no_double_precision(graph):
    assert graph.ByteSize() < 2e6
    assert {node.domain for node in graph.graph.node} == {""}
    assert not {"Loop", "Scan", "If", "DFT", "STFT"} & {node.op_type for node in graph.graph.node}
    assert {constant.data_type for constant in graph.graph.initializer} == {TensorProto.FLOAT, TensorProto.INT64}


@pytest.mark.parametrize(("bundle", "rate_hz"), [("default-v1.ssm", 64), ("bundle-v1.ssm", 125)])
def test_bundles_of_earlier_releases_pass_verification(bundle, rate_hz):
    bundle = load_bundle(FIXTURES / bundle)
    [agreement] = verify(portable_graph(bundle, rate_hz), Model(bundle), {}).values()
    assert agreement.same_stage == agreement.epochs > agreement.refused_too > 50


@pytest.mark.parametrize("rate_hz", [250, 500])
def test_real_sleep_with_an_offset_and_gaps_gets_the_stages_of_score(real_night, rate_hz):
    resample_poly = pytest.importorskip("scipy.signal").resample_poly
    hour = read_recording(real_night, [], 128).reshape(-1, 30 * 128)[100:220].ravel()
    epochs = with_gaps(with_offset(resample_poly(hour, rate_hz, 128).reshape(120, -1).astype(float)), rate_hz)
    comparison = compare(PortableScorer(portable_graph(load_bundle(), rate_hz)), Model(), epochs.ravel())
    assert comparison.same_stage.all()
    assert 0 < len(comparison.refused_too) < 30


def test_an_open_input_is_refused_as_score_refuses_it(shared_data):
    samples = np.concatenate([read_recording(path, [], 256) for path in sorted(shared_data.glob("open_input/*"))[:8]])
    refused = compare(PortableScorer(portable_graph(load_bundle(), 256)), Model(), samples).refused_too
    assert len(refused) > 20
    assert refused.all()


def test_each_fault_has_its_code_and_leaves_the_state_finite_and_the_other_streams_alone(scorer):
    sleep = simulated_sleep(RATE_HZ, 2)
    faults = [
        ("ok", sleep[0]),
        ("missing", np.nan),
        ("not_finite", np.inf),
        ("not_finite", 3e38),
        ("flat", 0),
        ("flat", sleep[0] / 1e6),
        ("railed", np.sign(sleep[0]) * 9e8),
        ("no_contact", off_skin_uv(0)),
        ("no_contact", noises(RATE_HZ)[25] * 1e6),
        ("noisy", sleep[0] + 5000 * np.cos(np.pi * np.arange(3000) * 0.995)),
    ]
    samples = np.array([np.broadcast_to(epoch, 3000) for _, epoch in faults], np.float32)
    state = np.zeros((len(faults), scorer.state_size), np.float32)
    probabilities, codes, state = scorer.graph.run_all(samples=samples, state=state)
    assert [quality.VERDICTS[code] for code in codes] == [name for name, _ in faults]
    assert np.isfinite(state).all()
    assert probabilities[0] == pytest.approx(scorer.score(sleep[0]).probabilities[0], abs=1e-4)
    assert not probabilities[1:].any()

    probabilities, codes, _ = scorer.graph.run_all(samples=np.tile(np.float32(sleep[1]), (len(faults), 1)), state=state)
    # The filters still ring after the loudest fault, so its stream may wait an epoch.
    assert probabilities[:, 0].sum(axis=1) == pytest.approx(1.0 * (codes == 0))
    assert not codes[:8].any()


@pytest.mark.parametrize("offset_uv", [0, -300_000])
@pytest.mark.parametrize(("fault", "size"), [(frozen, 4.37), (frozen, 70.5), (sent_twice, 12)])
def test_repeated_samples_are_refused_in_the_same_epochs_as_by_score(scorer, fault, size, offset_uv):
    sleep = simulated_sleep(RATE_HZ, 16).ravel()
    night = np.append(fault(sleep[:36_000], RATE_HZ, size)[:36_000], sleep[36_000:]) + offset_uv
    night[18_000:21_000] = night[25_000:25_020] = np.nan
    comparison = compare(scorer, Model(), night)
    assert list(comparison.portable_quality) == list(comparison.live_quality)
    assert list(comparison.live_quality).count("repeated") >= 5
    assert comparison.live_quality[-1] == "ok"


def test_a_row_is_zeros_for_an_epoch_that_was_refused_or_lies_before_the_night(scorer):
    epochs = simulated_sleep(RATE_HZ, 4)
    epochs[2] = np.nan
    assert scorer.score(epochs.ravel()).probabilities[-1].sum(axis=1) == pytest.approx([1, 0, 1, 1] + [0] * 7)


@pytest.mark.parametrize(
    ("module", "name", "value", "finding"),
    [
        (robust_contrasts, "USUAL_LEVEL", 5.6, "on plain sleep, its probabilities"),
        (robust_contrasts, "TOO_QUIET_EPOCHS", 300.0, "a changing gain|simulated signals"),
    ],
)
def test_a_graph_that_has_drifted_from_the_live_code_is_caught(monkeypatch, module, name, value, finding):
    with monkeypatch.context() as patch:
        patch.setattr(module, name, value)
        drifted = portable_graph(load_bundle(), RATE_HZ)
    with pytest.raises(StreamsleepError, match=finding):
        verify(drifted, Model(), {})


def test_a_drift_in_the_contact_check_is_caught_before_it_changes_a_verdict(monkeypatch):
    *hidden, (weights, bias) = contact.network_layers()
    with monkeypatch.context() as patch:
        patch.setattr(contact, "network_layers", lambda: [*hidden, (weights, bias + np.array([0.2, 0, 0]))])
        drifted = portable_graph(load_bundle(), RATE_HZ)
    with pytest.raises(StreamsleepError, match="log odds of contact"):
        verify(drifted, Model(), {})


@pytest.mark.parametrize("rate_hz", [20, 0, -256, 255.5, 256.0001, 4096, np.nan, np.inf])
def test_a_rate_that_cannot_be_made_portable_is_refused(rate_hz):
    with pytest.raises(StreamsleepError, match="a whole sampling rate from 64 to 2000 Hz"):
        portable_graph(load_bundle(), rate_hz)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"front_end": "raw"}, "raw features"),
        ({"channels": 2}, "2 channels"),
        ({"live": False}, "later epochs"),
        ({"normaliser": {"name": "waveform"}}, "'waveform'"),
    ],
)
def test_a_bundle_that_cannot_be_made_portable_is_told_why(change, reason):
    bundle = load_bundle()
    with pytest.raises(StreamsleepError, match=f"cannot be made portable: .*{reason}"):
        portable_graph(replace(bundle, manifest=replace(bundle.manifest, **change)), RATE_HZ)
