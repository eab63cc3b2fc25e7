"""`streamsleep cv` on a Dask cluster whose worker has none of the files."""

import json
from pathlib import Path

import pytest
from clusters import DaskCluster

from streamsleep.errors import StreamsleepError
from streamsleep.train.data.prepared import save_night

torch = pytest.importorskip("torch")
pytest.importorskip("distributed")


def test_a_failed_fold_stops_no_other_and_a_finished_one_is_not_trained_again(
    command, noise_night, tmp_path, tmp_path_factory, monkeypatch, caplog
):
    monkeypatch.chdir(tmp_path)
    Path("nights").mkdir()
    for subject in "abcd":
        save_night(noise_night(subject), Path("nights", f"{subject}.npz"))
    Path("run").mkdir()
    torch.save({"version": 1, "run": {}, "phases": {}, "examples": "finished", "damage": 1}, "run/fold-1.ckpt")
    with DaskCluster(tmp_path_factory.mktemp("dask"), 1) as dask:
        cv = ["cv", "nights", "--out", "run", "--folds", 2, "--arch", "sam", "--encoder", "convolution", "--passes", 1]
        cv += ["--resume", "--scheduler", dask.address]
        with pytest.raises(StreamsleepError, match="1 of 2 folds failed"):
            command(*cv)
        assert "fold 1: run/fold-1.ckpt is damaged" in caplog.text
        trained = Path("run/fold-2.ckpt").read_bytes()
        command(*cv, "--only-fold", 2)
    assert Path("run/fold-2.ckpt").read_bytes() == trained
    assert [fold["fold"] for fold in json.loads(Path("run/results.json").read_text())["folds"]] == [2]
    assert Path("run/fold-2.ssm").exists()
