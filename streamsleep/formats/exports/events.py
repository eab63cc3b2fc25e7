"""A hypnogram as BIDS events, and as the list that YASA takes."""

from collections.abc import Sequence
from typing import Any

from streamsleep.errors import printable
from streamsleep.stages import EPOCH_S, Label, Stage

_MEANINGS = {
    Stage.W: "Wake",
    Stage.N1: "NREM stage 1",
    Stage.N2: "NREM stage 2",
    Stage.N3: "NREM stage 3",
    Stage.REM: "REM sleep",
    Stage.UNS: "The signal could not be scored",
}


def trigger_text(rule: str) -> str:
    """With the prefix, no rule's name can pass for a stage or for a spreadsheet's formula."""
    return "trigger: " + printable(rule).replace('"', "'")


def yasa_hypnogram(epochs: Sequence[Label]) -> str:
    return "".join(f"{label.stage}\n" for label in epochs)


def bids_events(epochs: Sequence[Label], triggers: Sequence[tuple[float, str]]) -> str:
    """`triggers` are onsets in seconds, with their rules' names."""
    rows = [(label.onset_s, EPOCH_S, str(label.stage), f"{label.confidence:.4f}", label.quality) for label in epochs]
    rows += [(round(onset_s, 3), 0, trigger_text(rule), "n/a", "n/a") for onset_s, rule in triggers]
    lines = [("onset", "duration", "trial_type", "confidence", "quality"), *sorted(rows)]
    return "".join("\t".join(map(str, line)) + "\n" for line in lines)


def bids_sidecar(model: str, triggers: Sequence[tuple[float, str]]) -> dict[str, Any]:
    levels = {stage.value: meaning for stage, meaning in _MEANINGS.items()}
    levels |= {trigger_text(rule): "This rule fired" for _, rule in triggers}
    return {
        "trial_type": {"Description": f"Sleep stage, model-labelled by streamsleep with {model}", "Levels": levels},
        "confidence": {"Description": "The model's probability for the stage"},
        "quality": {"Description": "ok, or why the signal could not be scored"},
    }
