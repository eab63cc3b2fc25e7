"""What a bundle says of its origin: the credit for its data, and scores on subjects it never saw."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from streamsleep.scoring.bundle import Bundle, Manifest

_SLEEP_EDF = "Sleep-EDF Expanded (Kemp et al. 2000; PhysioNet, Goldberger et al. 2000; ODC-By 1.0)"
_CREDITS = {
    "SC4": _SLEEP_EDF,
    "ST7": _SLEEP_EDF,
    r"muse\d\d$": "Muse recordings of NeuroTechX/eeg-notebooks_v0.1 (Alexandre Barachant, 2017; BSD 3-Clause)",
    "boas-": "Bitbrain Open Access Sleep (López-Larraz et al.; OpenNeuro ds005555; CC0)",
    "ucddb": "UCDDB (St Vincent's University Hospital and University College Dublin; PhysioNet; ODC-By 1.0)",
}


def credits_for(subjects: Iterable[str]) -> list[str]:
    """The public data sets that these subjects come from."""
    return sorted({credit for name in subjects for start, credit in _CREDITS.items() if re.match(start, name)})


def with_scores(bundle: Bundle, summary: Mapping[str, Any], measured_on: str) -> Bundle:
    """The bundle with the headline figures of an evaluation in its manifest."""
    scores = {
        "measured_on": measured_on,
        "subjects": len(summary["subjects"]),
        **{key: summary[key] for key in ("epochs", "provisional", "final")},
    }
    return replace(bundle, manifest=replace(bundle.manifest, scores=scores))


def seen_subjects(manifest: Manifest) -> set[str]:
    """Those whom a model was trained or chosen on."""
    data = manifest.training.get("data", {})
    return {*data.get("training_subjects", ()), *data.get("validation_subjects", ()), *data.get("earlier_subjects", ())}
