"""The validation's statistics against scikit-learn, SciPy and YASA."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics
from sklearn.calibration import calibration_curve

from streamsleep.train.evaluation.validation.bland_altman import bland_altman
from streamsleep.train.evaluation.validation.bootstrap import Bootstrap
from streamsleep.train.evaluation.validation.nights import ComparedNight, warn_if_misaligned
from streamsleep.train.evaluation.validation.paired import compare_models
from streamsleep.train.evaluation.validation.results import measure

STAGES = ["W", "N1", "N2", "N3", "REM"]


def night_of(expert, final, subject="ann", confidence=None):
    expert, final = np.array(expert, np.int8), np.array(final, np.int8)
    return ComparedNight(
        "night", subject, expert, final, final, np.ones(len(final)) if confidence is None else confidence
    )


def cohort(seed=0, subjects=12):
    """Subjects differ in how well they are scored, and have one to three nights. `seed` changes only the model."""
    experts, model = np.random.default_rng(99), np.random.default_rng(seed)
    nights = []
    for subject in range(subjects):
        skill = model.uniform(0.5, 0.9)
        for _ in range(1 + subject % 3):
            expert = np.r_[[0] * 5, np.repeat(experts.integers(5, size=60), 4), 0]
            final = np.where(model.random(len(expert)) < skill, expert, model.integers(5, size=len(expert)))
            nights.append(night_of(expert, final, f"s{subject:02}", model.uniform(0.2, 1, len(expert))))
    return nights


def joined(nights):
    return [np.concatenate([getattr(night, name) for night in nights]) for name in ("expert", "final")]


def by_subject(nights):
    return [[night for night in nights if night.subject == name] for name in sorted({each.subject for each in nights})]


@pytest.fixture(scope="module")
def results():
    return measure(cohort())


def test_agreement_is_scikit_learns_both_pooled_and_by_subject(results):
    expert, final = joined(cohort())
    subjects = [joined(nights) for nights in by_subject(cohort())]
    kappas = [metrics.cohen_kappa_score(*pair) for pair in subjects]
    kappa = results.overall["kappa"]
    assert kappa.pooled.value == pytest.approx(metrics.cohen_kappa_score(expert, final))
    assert (kappa.subject_mean.value, kappa.subject_mean.sd) == pytest.approx((np.mean(kappas), stats.tstd(kappas)))
    assert results.confusion == metrics.confusion_matrix(expert, final).tolist()
    shares = np.mean([metrics.confusion_matrix(*pair, normalize="true") for pair in subjects], axis=0)
    assert np.allclose([[cell.value for cell in row] for row in results.confusion_shares], shares)
    masks = {stage: (expert == code, final == code) for code, stage in enumerate(STAGES)}
    for stage, pair in (masks | {"sleep": (expert > 0, final > 0)}).items():
        assert {name: figure.pooled.value for name, figure in results.stages[stage].items()} == pytest.approx(
            {
                "sensitivity": metrics.recall_score(*pair),
                "specificity": metrics.recall_score(*pair, pos_label=False),
                "precision": metrics.precision_score(*pair),
                "accuracy": metrics.accuracy_score(*pair),
            }
        )


def test_calibration_is_scikit_learns(results):
    expert, final = joined(cohort())
    confidence = np.concatenate([night.confidence for night in cohort()])
    right, stated = calibration_curve(expert == final, confidence, n_bins=10)
    assert np.allclose([(each.accuracy.value, each.confidence) for each in results.calibration], np.c_[right, stated])
    counts = np.histogram(confidence, 8, (0.2, 1))[0]
    assert results.calibration_error.value == pytest.approx(np.average(np.abs(right - stated), weights=counts))


def test_intervals_are_those_of_scipys_bootstrap_over_subjects(results):
    subjects = by_subject(cohort())
    errors = [[((n.final > 0).sum() - (n.expert > 0).sum()) / 2 for n in nights] for nights in subjects]
    hits = [np.equal(*joined(nights)) for nights in subjects]

    def figures(drawn):
        differences = np.concatenate([errors[at] for at in drawn])
        upper_limit = differences.mean() + 1.96 * differences.std(ddof=1)
        return np.array([np.concatenate([hits[at] for at in drawn]).mean(), differences.mean(), upper_limit])

    drawn = np.array([figures(row) for row in np.random.default_rng(1).integers(12, size=(4000, 12))])
    sleep = results.statistics["total_sleep_min"]
    ours = (results.overall["accuracy"].pooled, sleep.bias, sleep.upper_limit)
    for estimate, (low, high) in zip(ours, stats.scoreatpercentile(drawn, (2.5, 97.5), axis=0).T, strict=True):
        assert (estimate.low, estimate.high) == pytest.approx((low, high), abs=0.05 * (high - low))
    theirs = stats.bootstrap(([each.mean() for each in hits],), np.mean, method="percentile", rng=1).confidence_interval
    mean = results.overall["accuracy"].subject_mean
    assert (mean.low, mean.high) == pytest.approx(theirs, abs=0.004)


def test_sleep_statistics_and_their_limits_of_agreement_are_yasas(results):
    import yasa

    names = {"TST": "total_sleep_min", "SE": "efficiency_percent", "SOL": "sleep_latency_min"}
    names |= {"WASO": "wake_after_onset_min", "N3": "N3_min", "%REM": "REM_percent"}
    expert, model = (
        pd.DataFrame(
            [yasa.Hypnogram([STAGES[code] for code in getattr(night, side)]).sleep_statistics() for night in cohort()]
        )[list(names)]
        for side in ("expert", "final")
    )
    theirs = yasa.SleepStatsAgreement(expert, model).summary(ci_method="param")
    for their_name, name in names.items():
        ours, row = results.statistics[name], theirs.loc[their_name]
        expected = [row[figure, "center"] for figure in ("bias_mean", "loa_lower", "loa_upper")]
        assert [ours.bias.value, ours.lower_limit.value, ours.upper_limit.value] == pytest.approx(expected, abs=0.01)


def test_a_bias_or_a_scatter_that_grows_with_the_value_gets_a_line():
    expert, noise = np.linspace(100, 500, 60), np.resize([1.0, -1.0], 60)
    bootstrap = Bootstrap([str(subject) for subject in range(60)])
    level, sloping, spreading = (
        bland_altman(expert + differences, expert, bootstrap)
        for differences in (5 + 10 * noise, 10 * noise - 0.2 * expert, noise * expert / 10)
    )
    lines = [(bool(fit.bias_line), bool(fit.scatter_line)) for fit in (level, sloping, spreading)]
    assert lines == [(False, False), (True, False), (False, True)]
    line = stats.linregress(expert, 10 * noise - 0.2 * expert)
    assert (sloping.bias_line.slope.value, sloping.bias_line.intercept.value) == pytest.approx(line[:2])
    assert spreading.lines(np.array([300.0]))[1] == pytest.approx(2.46 * 30, rel=0.01)


def test_the_paired_test_is_scipys_permutation_test():
    first, second = cohort(0, subjects=7), cohort(1, subjects=7)
    kappas = [[metrics.cohen_kappa_score(*joined(nights)) for nights in by_subject(each)] for each in (first, second)]
    gains = np.subtract(kappas[1], kappas[0])
    comparison = compare_models(first, second)
    assert comparison.p_value == pytest.approx(
        stats.permutation_test((gains,), np.mean, permutation_type="samples").pvalue
    )
    assert comparison.agreement["kappa"].difference.value == pytest.approx(gains.mean())
    assert (comparison.better, comparison.worse) == ((gains > 0).sum(), (gains < 0).sum())


def test_many_nights_of_one_subject_give_no_interval():
    kappa = measure([night_of(night.expert, night.final) for night in cohort()]).overall["kappa"]
    assert np.isnan([kappa.pooled.low, kappa.subject_mean.low]).all()


def test_what_a_night_lacks_is_left_out_and_not_counted_as_zero():
    nap, dead = night_of([0, 2, 2, 2], [0, 2, 2, -1], "bob"), night_of([0, 2, 4, 4], [-1] * 4, "cy")
    results = measure([night_of([0, 2, 4, 4], [0, 2, 4, 2]), nap, dead])
    assert results.stages["REM"]["sensitivity"].subject_mean.value == 0.5
    assert (results.statistics["rem_latency_min"].nights, results.statistics["total_sleep_min"].nights) == (1, 2)
    assert (results.refused.pooled.value, results.refused_epochs) == (5 / 12, [1, 0, 2, 0, 2])
    assert (nap.row["total_sleep_min"], nap.row["total_sleep_min_expert"]) == (1, 1.5)


def test_stages_that_fit_better_at_another_time_are_reported(caplog):
    night = cohort()[0]
    warn_if_misaligned(night)
    assert not caplog.messages
    warn_if_misaligned(night_of(np.roll(night.expert, 6), night.final))
    assert "stages 3 min earlier" in caplog.text
