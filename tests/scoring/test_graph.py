"""`.ci/check_installs` tries the real onnxruntime-gpu."""

import onnxruntime
import pytest

from streamsleep.errors import StreamsleepError
from streamsleep.scoring import graph
from streamsleep.scoring.bundle import load_bundle
from streamsleep.scoring.graph import CPU, CUDA, Graph

pytestmark = pytest.mark.skipif(CUDA in onnxruntime.get_available_providers(), reason="needs the CPU build")


@pytest.mark.filterwarnings("ignore:Specified provider")
def test_the_cuda_libraries_from_pip_are_loaded_and_their_chatter_stays_off_stdout(monkeypatch, capsys):
    loads = []
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: [CUDA, CPU])
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: loads.append(print("Failed to load libcublas")))
    graph._load_cuda_libraries.cache_clear()
    Graph(load_bundle().embedder, "auto")
    assert (len(loads), capsys.readouterr().out) == (1, "")


def test_a_cpu_build_that_was_installed_over_the_gpu_build_is_pointed_out(monkeypatch, tmp_path, caplog):
    (tmp_path / "capi").mkdir()
    (tmp_path / "capi" / "libonnxruntime_providers_cuda.so").touch()
    monkeypatch.setattr(onnxruntime, "__file__", str(tmp_path / "__init__.py"))
    assert Graph(load_bundle().embedder, "auto").accelerator == "cpu"
    assert "installed over onnxruntime-gpu" in caplog.text
    with pytest.raises(StreamsleepError, match="deploy/gpu"):
        Graph(load_bundle().embedder, "cuda")
