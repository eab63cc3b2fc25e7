import json
import zipfile
from dataclasses import replace

import onnxruntime
import pytest
from live_runs import eeg

from streamsleep import Scorer, StreamsleepError
from streamsleep.scoring.bundle import SHIPPED, load_bundle, save_bundle
from streamsleep.scoring.graph import CPU, CUDA, Graph
from streamsleep.scoring.model import Model


def rewritten(path, **changes):
    with zipfile.ZipFile(SHIPPED) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            content = source.read(name)
            target.writestr(name, json.dumps(json.loads(content) | changes) if name == "manifest.json" else content)
    return path


def test_the_shipped_bundle_is_small_and_survives_a_round_trip(tmp_path):
    assert SHIPPED.stat().st_size < 3_000_000
    save_bundle(load_bundle(), tmp_path / "copy.ssm")
    assert load_bundle(tmp_path / "copy.ssm") == load_bundle()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 99}, "version 99, newer"),
        ({"front_end": "telepathy"}, "unknown front end"),
        ({"sha256": {"embedder.onnx": "0", "encoder.onnx": "0"}}, "checksum"),
        ({"sha256": {}}, "damaged"),
        ({"window": 10**9}, "damaged"),
        ({"lags": 3}, "damaged"),
        ({"normaliser": None}, "damaged"),
    ],
)
def test_a_bundle_that_cannot_be_trusted_is_refused_with_the_cause(tmp_path, changes, message):
    with pytest.raises(StreamsleepError, match=message):
        Scorer(256, rewritten(tmp_path / "model.ssm", **changes))


@pytest.mark.parametrize("harm", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:9000] + bytes(50) + b[9050:]])
def test_a_damaged_file_is_refused(tmp_path, harm):
    (tmp_path / "model.ssm").write_bytes(harm(SHIPPED.read_bytes()))
    with pytest.raises(StreamsleepError, match=r"model\.ssm is damaged"):
        Scorer(256, tmp_path / "model.ssm")


def test_a_graph_that_does_not_load_is_refused():
    with pytest.raises(StreamsleepError, match="does not run"):
        Model(replace(load_bundle(), encoder=b"no graph"))


without_gpu = pytest.mark.skipif(CUDA in onnxruntime.get_available_providers(), reason="needs a machine with no GPU")


@without_gpu
def test_cuda_without_a_gpu_is_an_error():
    with pytest.raises(StreamsleepError, match="no GPU"):
        Model(accelerator="cuda")


@without_gpu
@pytest.mark.filterwarnings("ignore:Specified provider")
def test_cuda_that_is_listed_but_fails_is_an_error_or_with_auto_a_notice(monkeypatch, caplog):
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [CUDA, CPU])
    with pytest.raises(StreamsleepError, match="CUDA failed to load"):
        Model(accelerator="cuda")
    assert Model(accelerator="auto").accelerator == "cpu"
    assert caplog.text.count("using the CPU") == 1


def test_bound_inputs_give_what_plain_ones_do():
    model = Model(accelerator="cpu")
    features = model.normalise(model.front_end(eeg(1)[None, :3000])[None], model.initial_state())[:, 0]
    graph = Graph(load_bundle().embedder, "cpu")
    graph.accelerator = "cuda"
    assert (graph.run(features=features) == model.embed(features)).all()


def test_the_word_default_names_the_shipped_model_unless_a_bundle_has_that_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "default").write_text("notes")
    assert load_bundle("default") == load_bundle()
    rewritten(tmp_path / "default", name="mine")
    assert load_bundle("default").manifest.name == "mine"
