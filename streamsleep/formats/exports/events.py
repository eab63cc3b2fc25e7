"""A hypnogram as BIDS events, and as the list that YASA takes."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from streamsleep.errors import printable
from streamsleep.formats.exports.table import as_text
from streamsleep.sleep.review import Review
from streamsleep.stages import EPOCH_S, Label, Stage

_MEANINGS = {
    Stage.W: "Wake",
    Stage.N1: "NREM stage 1",
    Stage.N2: "NREM stage 2",
    Stage.N3: "NREM stage 3",
    Stage.REM: "REM sleep",
    Stage.UNS: "The signal could not be scored",
}
_LIGHTS = ("Lights off", "Lights on")  # As the EDF+ standard texts spell them.
_COLUMNS = {
    "confidence": "The model's probability for the stage that it gave",
    "quality": "ok, or why the signal could not be scored",
    "channel": "The electrode, or the pair of them, that was scored",
    "corrected_from": "The model's stage, where a person has set the one in trial_type",
}


def trigger_text(rule: str) -> str:
    """With the prefix, no rule's name can pass for a stage or for a spreadsheet's formula."""
    return "trigger: " + printable(rule).replace('"', "'")


def notes_of(epochs: Sequence[Label], review: Review) -> list[tuple[float, str]]:
    """Onsets and texts for the lights, the corrections and the changes of channel, where there are only annotations."""
    notes = _lights(review)
    notes += [(x.onset_s, f"corrected: from {x.stage}") for x in epochs if x.epoch in review.corrections]
    if changes := [label for before, label in pairwise(epochs) if before.channel != label.channel and label.channel]:
        notes += [(label.onset_s, f"channel: {printable(label.channel)}") for label in (epochs[0], *changes)]
    return sorted(notes)


def yasa_hypnogram(epochs: Sequence[Label], review: Review | None = None) -> str:
    review = review or Review()
    return "".join(f"{review.stage_of(label)}\n" for label in epochs)


def bids_events(epochs: Sequence[Label], triggers: Sequence[tuple[float, str]], review: Review | None = None) -> str:
    """`epochs` are the model's labels. `triggers` are onsets in seconds, with their rules' names."""
    review = review or Review()
    columns = _columns(epochs, review)
    rows: list[tuple[Any, ...]] = []
    for label in epochs:
        cells = {
            "confidence": f"{label.confidence:.4f}",
            "quality": label.quality,
            "channel": as_text(label.channel).replace('"', "'") or "n/a",
            "corrected_from": label.stage if label.epoch in review.corrections else "n/a",
        }
        rows.append((label.onset_s, EPOCH_S, review.stage_of(label), *(cells[column] for column in columns)))
    moments = [(onset_s, trigger_text(rule)) for onset_s, rule in triggers] + _lights(review)
    rows += [(round(onset_s, 3), 0, text, *["n/a"] * len(columns)) for onset_s, text in moments]
    lines = [("onset", "duration", "trial_type", *columns), *sorted(rows)]
    return "".join("\t".join(map(str, line)) + "\n" for line in lines)


def bids_sidecar(
    model: str, triggers: Sequence[tuple[float, str]], epochs: Sequence[Label] = (), review: Review | None = None
) -> dict[str, Any]:
    review = review or Review()
    levels = {stage.value: meaning for stage, meaning in _MEANINGS.items()}
    levels |= {trigger_text(rule): "This rule fired" for _, rule in triggers}
    levels |= {text: "Marked by a person" for _, text in _lights(review)}
    description = f"Sleep stage, model-labelled by streamsleep with {model}"
    if review.corrections:
        description += f", and corrected by a person in {len(review.corrections)} of the epochs"
    columns = {column: {"Description": _COLUMNS[column]} for column in _columns(epochs, review)}
    return {"trial_type": {"Description": description, "Levels": levels}} | columns


def _columns(epochs: Sequence[Label], review: Review) -> list[str]:
    needed = {"channel": len({label.channel for label in epochs} - {""}) > 1, "corrected_from": review.corrections}
    return [column for column in _COLUMNS if needed.get(column, True)]


def _lights(review: Review) -> list[tuple[float, str]]:
    return [(onset_s, text) for onset_s, text in zip(review.lights_s, _LIGHTS, strict=True) if onset_s is not None]
