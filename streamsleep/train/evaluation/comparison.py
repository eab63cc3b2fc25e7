"""A paired test between two cross-validation runs, on the kappa of each subject."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from streamsleep.errors import StreamsleepError

RESULTS_VERSION = 1
RESULTS_NAME = "results.json"


def read_results(path: Path) -> dict[str, Any]:
    """The results of `cv`, from their file or its folder."""
    file = path / RESULTS_NAME if path.is_dir() else path
    try:
        results = json.loads(file.read_bytes())
        newer = results["version"] > RESULTS_VERSION
        complete = all(scores["kappa"] for scores in results["subjects"].values()) and results["final"]
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        newer = complete = False
    if newer:
        raise StreamsleepError(f"{file} was written by a newer streamsleep. Upgrade.")
    if not complete:
        raise StreamsleepError(f"{file} holds no results of `streamsleep cv`. Name the folder that was its --out.")
    return results


def paired_test(first: Path, second: Path) -> dict[str, Any]:
    """A two-sided paired t-test, as in the SAM paper, with Wilcoxon's signed-rank test beside it."""
    from scipy import stats

    runs = [read_results(path)["subjects"] for path in (first, second)]
    if unpaired := sorted(set(runs[0]) ^ set(runs[1])):
        raise StreamsleepError(
            f"only one of {first} and {second} tested {', '.join(unpaired)}. "
            "Run both on the same nights, with the same --folds and --seed."
        )
    if len(runs[0]) < 2:
        raise StreamsleepError(f"{first} tested one subject, and a paired test needs two. Run more folds.")
    comparison: dict[str, Any] = {"subjects": len(runs[0])}
    for label, lag in (("provisional", 0), ("final", -1)):
        kappas = np.array([[run[subject]["kappa"][lag] for subject in runs[0]] for run in runs])
        gains = kappas[1] - kappas[0]
        error = stats.sem(gains)
        margin = stats.t.ppf(0.975, len(gains) - 1) * error
        comparison[label] = {
            "first": float(kappas[0].mean()),
            "second": float(kappas[1].mean()),
            "difference": float(gains.mean()),
            "interval_95": [float(gains.mean() - margin), float(gains.mean() + margin)],
            "p_t_test": float(stats.ttest_1samp(gains, 0).pvalue) if error else float(not gains.any()),
            "p_wilcoxon": float(stats.wilcoxon(gains).pvalue) if gains.any() else 1.0,
        }
    return comparison
