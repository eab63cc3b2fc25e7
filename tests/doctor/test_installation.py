import sys

import onnxruntime

from streamsleep.doctor.installation import check_runtime


def test_two_runtimes_in_one_environment_are_a_problem(tmp_path, monkeypatch):
    folder = tmp_path / "onnxruntime_gpu-1.20.0.dist-info"
    folder.mkdir()
    (folder / "METADATA").write_text("Metadata-Version: 2.1\nName: onnxruntime-gpu\nVersion: 1.20.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    clash = next(check_runtime(None))
    assert clash.verdict == "problem"
    assert "pip uninstall -y onnxruntime onnxruntime-gpu" in clash.advice


def test_a_runtime_that_does_not_load_is_reported_and_not_raised(monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert [(finding.check, finding.verdict) for finding in check_runtime(None)] == [("onnxruntime", "problem")]


def test_a_provider_that_is_listed_but_does_not_work_is_not_believed(monkeypatch):
    def without_a_gpu(graph, options, providers, **_):
        return real_session(graph, options, providers=["CPUExecutionProvider"])

    real_session = onnxruntime.InferenceSession
    monkeypatch.setattr(
        onnxruntime, "get_available_providers", lambda: ["CUDAExecutionProvider", "CPUExecutionProvider"]
    )
    monkeypatch.setattr(onnxruntime, "InferenceSession", without_a_gpu)
    verdicts = {finding.check: finding.verdict for finding in check_runtime(None)}
    assert (verdicts["cpu"], verdicts["cuda"]) == ("ok", "warning")
