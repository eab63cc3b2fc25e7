import json

import numpy as np
import pytest
from scipy import stats

from streamsleep.errors import StreamsleepError
from streamsleep.sleep.agreement import agreement, confusion_matrix
from streamsleep.train.evaluation.comparison import paired_test


def test_the_figures_are_those_of_scikit_learn_on_the_scored_epochs():
    reference = pytest.importorskip("sklearn.metrics")
    rng = np.random.default_rng(0)
    expert = rng.choice([-1, 0, 2, 2, 3, 4], 500)
    predicted = np.where((rng.random(500) < 0.6) & (expert >= 0), expert, rng.choice([0, 2, 3, 4], 500))
    scores = agreement(confusion_matrix(expert, predicted))
    pair = expert[expert >= 0], predicted[expert >= 0]
    assert scores["kappa"] == pytest.approx(reference.cohen_kappa_score(*pair))
    assert scores["accuracy"] == pytest.approx(reference.accuracy_score(*pair))
    assert scores["macro_f1"] == pytest.approx(reference.f1_score(*pair, average="macro"))
    assert scores["f1"]["N1"] is None
    recalls = [reference.recall_score(pair[0] == code, pair[1] == code, average=None) for code in (0, 2, 3, 4)]
    assert scores["macro_g_mean"] == pytest.approx(np.sqrt(np.prod(recalls, axis=1)).mean())


def write_run(path, kappas):
    subjects = {name: {"kappa": [0.0, kappa]} for name, kappa in kappas.items()}
    path.write_text(json.dumps({"version": 1, "final": {"kappa": 0}, "subjects": subjects}))
    return path


def test_two_runs_are_paired_by_subject_not_by_position(tmp_path):
    first = write_run(tmp_path / "a.json", {"a": 0.5, "b": 0.7, "c": 0.6, "d": 0.8})
    second = write_run(tmp_path / "b.json", {"d": 0.83, "c": 0.61, "b": 0.72, "a": 0.54})
    test = paired_test(first, second)
    expected = stats.ttest_rel([0.54, 0.72, 0.61, 0.83], [0.5, 0.7, 0.6, 0.8])
    assert test["final"]["p_t_test"] == pytest.approx(expected.pvalue)
    assert test["final"]["interval_95"] == pytest.approx(list(expected.confidence_interval()))
    assert test["provisional"]["p_t_test"] == 1


def test_runs_on_different_subjects_are_not_compared(tmp_path):
    with pytest.raises(StreamsleepError, match="tested b, c"):
        paired_test(write_run(tmp_path / "a", {"a": 0.5, "b": 0.5}), write_run(tmp_path / "b", {"a": 0.5, "c": 0.5}))
