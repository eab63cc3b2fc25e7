"""train, evaluate, cv and export, as a user runs them."""

import csv
import json
import pickle
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest

pytest.importorskip("torch")

from streamsleep.errors import StreamsleepError
from streamsleep.scoring.bundle import load_bundle
from streamsleep.train.data.prepared import load_night, save_night
from streamsleep.train.design import Design, Settings
from streamsleep.train.evaluation.cross_validation import plan_folds, run_fold

QUICK = ("--arch", "sam", "--passes", 2)


@pytest.fixture(scope="module")
def model(command, short_nights, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "new folder" / "mine.ssm"
    command("train", short_nights, *QUICK, "--out", path)
    return path


@pytest.fixture(scope="module")
def cv_folder(command, short_nights, tmp_path_factory):
    nights, out = tmp_path_factory.mktemp("nights"), tmp_path_factory.mktemp("cv")
    shutil.copytree(short_nights, nights, dirs_exist_ok=True)
    last = max(nights.iterdir())
    save_night(replace(load_night(last), subject="<b>$x^$"), last)
    command("cv", nights, *QUICK, "--folds", 2, "--out", out)
    return out


def test_a_bundle_records_its_subjects_credit_and_validation_scores(model):
    manifest = load_bundle(model).manifest
    data = manifest.training["data"]
    assert (len(data["training_subjects"]), len(data["validation_subjects"])) == (3, 1)
    assert "Kemp" in data["credit"][0]
    assert (manifest.scores["measured_on"], manifest.scores["subjects"]) == ("validation subjects", 1)


def test_export_gives_the_graphs_that_train_gave(command, model, tmp_path):
    command("export", model.with_suffix(".ckpt"), "--out", tmp_path / "again.ssm")
    first, second = load_bundle(model), load_bundle(tmp_path / "again.ssm")
    assert (first.embedder, first.encoder) == (second.embedder, second.encoder)


def test_evaluate_counts_the_very_labels_that_score_writes(command, model, real_night, tmp_path):
    command("score", real_night, "--model", model, "--out", tmp_path / "night.csv")
    with (tmp_path / "night.csv").open() as scored, real_night.with_suffix(".csv").open() as expert:
        rows = list(zip(csv.DictReader(scored), csv.DictReader(expert), strict=True))
    rows = [(ours, theirs) for ours, theirs in rows if ours["stage"] != "UNS" and theirs["stage"] in "W N1 N2 N3 REM"]
    results = json.loads(command("evaluate", real_night, "--model", model, "--json"))
    assert results["epochs"] == len(rows) > 700
    for key, column in (("final", "stage"), ("provisional", "provisional")):
        hits = sum(ours[column] == theirs["stage"] for ours, theirs in rows)
        assert results[key]["accuracy"] == hits / len(rows)


def test_evaluate_needs_no_torch_warns_of_seen_subjects_and_train_says_what_to_install(model, short_nights):
    def without_torch(*arguments):
        script = "import sys; sys.modules['torch'] = None; from streamsleep.cli.main import main; main()"
        return subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=False)

    evaluated = without_torch("evaluate", short_nights, "--model", model, "--json")
    assert json.loads(evaluated.stdout)["epochs"] > 1400
    assert "trained or chosen on 4 of these 4" in evaluated.stderr
    refused = without_torch("train", short_nights, "--out", model)
    assert refused.returncode == 1
    assert refused.stderr.count("\n") == 1 and "streamsleep[train]" in refused.stderr


def test_fine_tuning_on_one_recording_starts_from_the_bundle_and_fits_that_night(command, model, real_night, tmp_path):
    tuned = tmp_path / "tuned.ssm"
    command("train", real_night, "--from", model, "--passes", 3, "--out", tuned)
    before, after = (json.loads(command("evaluate", real_night, "--model", path, "--json")) for path in (model, tuned))
    assert after["final"]["accuracy"] > before["final"]["accuracy"]
    training = load_bundle(tuned).manifest.training
    assert (training["fine_tuned_from"], training["design"]["arch"]) == ("mine", "sam")
    with pytest.raises(StreamsleepError, match="Leave out --arch"):
        command("train", real_night, "--from", model, "--arch", "attnsleep", "--out", tuned)


def test_an_unfinished_run_is_not_overwritten_without_being_asked(command, model, short_nights, tmp_path):
    from streamsleep.train.fitting.checkpoint import load_checkpoint, save_checkpoint

    save_checkpoint(replace(load_checkpoint(model.with_suffix(".ckpt")), finished=False), tmp_path / "m.ckpt")
    with pytest.raises(StreamsleepError, match="Add --resume"):
        command("train", short_nights, *QUICK, "--out", tmp_path / "m.ssm")
    command("train", short_nights, *QUICK, "--out", tmp_path / "m.ssm", "--resume")
    assert load_bundle(tmp_path / "m.ssm").encoder == load_bundle(model).encoder


@pytest.mark.parametrize(
    ("arguments", "name"),
    [("train NIGHTS --out m.ssm", name) for name in ("m.ssm", "m.ckpt")]
    + [("cv NIGHTS --folds 2 --out .", name) for name in ("results.json", "report.html", "fold-2.ssm", "fold-1.ckpt")]
    + [("export CHECKPOINT --out m.ssm", "m.ssm")],
)
def test_a_users_file_is_refused_before_any_work(command, model, short_nights, tmp_path, monkeypatch, arguments, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).write_text("mine")
    given = {"NIGHTS": short_nights, "CHECKPOINT": model.with_suffix(".ckpt")}
    with pytest.raises(StreamsleepError, match=f"{name} exists.*--overwrite"):
        command(*(given.get(word, word) for word in arguments.split()))
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "mine")]


def test_overwrite_replaces_a_users_file_but_never_an_input(command, model, short_nights, tmp_path):
    (out := tmp_path / "m.ssm").write_text("mine")
    command("export", model.with_suffix(".ckpt"), "--out", out, "--overwrite")
    assert load_bundle(out).encoder == load_bundle(model).encoder
    with pytest.raises(StreamsleepError, match="is an input"):
        command("train", short_nights, "--from", out, "--out", out, "--overwrite")


def test_cv_tests_each_subject_once_with_a_model_that_never_saw_them(cv_folder):
    results = json.loads((cv_folder / "results.json").read_text())
    assert sorted(subject for fold in results["folds"] for subject in fold["test"]) == sorted(results["subjects"])
    for fold in results["folds"]:
        data = load_bundle(cv_folder / f"fold-{fold['fold']}.ssm").manifest.training["data"]
        assert not {*data["training_subjects"], *data["validation_subjects"]} & set(fold["test"])
    assert [sum(map(sum, lag["confusion"])) for lag in results["lags"]] == [results["epochs"]] * 11


def test_the_report_has_its_plots_inside_and_keeps_names_as_text(cv_folder):
    page = (cv_folder / "report.html").read_text()
    assert 'alt="Final labels" src="data:image/png' in page and 'alt="One window of' in page
    assert "&lt;b&gt;$x^$" in page and "<b>" not in page


def test_results_can_be_compared_and_recorded_in_a_bundle(command, cv_folder, model, tmp_path):
    assert json.loads(command("cv", "--compare", cv_folder, cv_folder, "--json"))["final"]["difference"] == 0
    command("export", model.with_suffix(".ckpt"), "--scores", cv_folder, "--out", tmp_path / "m.ssm")
    assert load_bundle(tmp_path / "m.ssm").manifest.scores["measured_on"] == "cross-validation"


def test_folds_and_their_results_survive_a_journey_to_another_process(noise_night):
    folds = plan_folds(Design("sam", encoder="lstm"), Settings(passes=1), [noise_night(name) for name in "ab"], 2)
    result = pickle.loads(pickle.dumps(run_fold(pickle.loads(pickle.dumps(folds[1])))))
    assert (result.number, result.split) == (2, folds[1].split)


def test_more_folds_than_subjects_names_the_folder_and_the_subjects(command, short_nights, tmp_path):
    with pytest.raises(
        StreamsleepError, match=rf"{short_nights.name}: 5 folds need 5 subjects, and there are 4 \(SC400"
    ):
        command("cv", short_nights, *QUICK, "--out", tmp_path)
