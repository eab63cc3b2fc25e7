"""What happened in a night as annotations and as BIDS events, and its stages as the list that YASA takes."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, Literal, NamedTuple

from streamsleep.errors import printable
from streamsleep.formats.exports.table import as_text
from streamsleep.sleep.review import Review
from streamsleep.stages import EPOCH_S, Label, Stage

GAP_TEXT = "BAD_missing"  # MNE leaves out what begins with BAD.

Message = Mapping[str, Any]

_MEANINGS = {
    Stage.W: "Wake",
    Stage.N1: "NREM stage 1",
    Stage.N2: "NREM stage 2",
    Stage.N3: "NREM stage 3",
    Stage.REM: "REM sleep",
    Stage.UNS: "The signal could not be scored",
}
_OUTCOMES = {
    "delivered": "This rule fired",
    "sham": "This rule fired as a sham, without a sound",
    "not played": "This rule fired, but its sound was not played",
}
_LIGHTS = ("Lights off", "Lights on")  # As the EDF+ standard texts spell them.
_EPOCH_COLUMNS = {
    "confidence": "The model's probability for the stage that it gave",
    "quality": "ok, or why the signal could not be scored",
    "channel": "The electrode, or the pair of them, that was scored",
    "corrected_from": "The model's stage, where a person has set the one in trial_type",
}
_TRIGGER_COLUMNS = {
    "sound": "The sound that was played, or that would have been",
    "played": "1 if the sound went to a speaker, and 0 if it did not",
    "sham": "1 for a sham cue, and 0 for a real one",
    "block": "The number of the block of real or sham cues, counted from 0",
    "volume": "The sound's peak as a share of full scale",
}


class Moment(NamedTuple):
    """A trigger or a marker. With the prefix of its `text`, no user's words can pass for a stage or a formula."""

    onset_s: float
    text: str
    meaning: str
    details: Message


def outcome_of(trigger: Message) -> Literal["delivered", "sham", "not played"]:
    """A rule without a sound leaves the cue to a subscriber, so that counts as delivered."""
    return "sham" if trigger.get("sham") else "not played" if trigger.get("played") is False else "delivered"


def moments_of(
    triggers: Iterable[Message], markers: Iterable[Message] = (), review: Review | None = None
) -> list[Moment]:
    """In order of time. The markers that set the lights of the `review` are left to that."""
    moments = []
    for trigger in triggers:
        outcome = outcome_of(trigger)
        text = f"trigger: {_plain(trigger['rule'])}" + f" ({outcome})" * (outcome != "delivered")
        details = {name: trigger[name] for name in _TRIGGER_COLUMNS if trigger.get(name) is not None}
        moments.append(Moment(round(trigger["onset_s"], 3), text, _OUTCOMES[outcome], details))
    lights = set(zip(("lights_off", "lights_on"), (review or Review()).lights_s, strict=True))
    moments += [
        Moment(round(marker["onset_s"], 3), f"marker: {_plain(marker['label'])}", "Marked by the experimenter", {})
        for marker in markers
        if (marker["action"], marker["onset_s"]) not in lights
    ]
    return sorted(moments, key=lambda moment: moment.onset_s)


def lights_of(review: Review) -> list[Moment]:
    marks = zip(review.lights_s, _LIGHTS, strict=True)
    return [Moment(round(at_s, 3), text, "Marked by a person", {}) for at_s, text in marks if at_s is not None]


def notes_of(epochs: Sequence[Label], review: Review, moments: Sequence[Moment]) -> list[tuple[float, str]]:
    """Onsets and texts of all but the stages, for a format that has annotations and no columns."""
    notes = [(moment.onset_s, moment.text) for moment in (*lights_of(review), *moments)]
    heard = (moment for moment in moments if moment.details.get("played") and "sound" in moment.details)
    notes += [(moment.onset_s, f"sound: {_plain(moment.details['sound'])}") for moment in heard]
    notes += [(x.onset_s, f"corrected: from {x.stage}") for x in epochs if x.epoch in review.corrections]
    if changes := [label for before, label in pairwise(epochs) if before.channel != label.channel and label.channel]:
        notes += [(label.onset_s, f"channel: {printable(label.channel)}") for label in (epochs[0], *changes)]
    return notes


def yasa_hypnogram(epochs: Sequence[Label], review: Review | None = None) -> str:
    review = review or Review()
    return "".join(f"{review.stage_of(label)}\n" for label in epochs)


def bids_events(
    epochs: Sequence[Label],
    moments: Sequence[Moment],
    review: Review | None = None,
    gaps_s: Sequence[tuple[float, float]] = (),
) -> str:
    """`epochs` are the model's labels. `gaps_s` are onsets and durations."""
    review = review or Review()
    rows: list[tuple[float, float, str, Message]] = []
    for label in epochs:
        cells = {"confidence": f"{label.confidence:.4f}", "quality": label.quality, "channel": label.channel}
        cells |= {"corrected_from": label.stage} if label.epoch in review.corrections else {}
        rows.append((label.onset_s, EPOCH_S, review.stage_of(label), cells))
    rows += [(moment.onset_s, 0, moment.text, moment.details) for moment in (*moments, *lights_of(review))]
    rows += [(onset_s, duration_s, GAP_TEXT, {}) for onset_s, duration_s in gaps_s]
    columns = _columns(epochs, moments, review)
    rows.sort(key=lambda row: row[:3])
    return bids_table(
        ["onset", "duration", "trial_type", *columns], ((*row[:3], *map(row[3].get, columns)) for row in rows)
    )


def bids_sidecar(
    model: str, moments: Sequence[Moment], epochs: Sequence[Label], review: Review, *, has_gaps: bool = False
) -> dict[str, Any]:
    levels = {stage.value: meaning for stage, meaning in _MEANINGS.items()}
    levels |= {moment.text: moment.meaning for moment in (*moments, *lights_of(review))}
    levels |= {GAP_TEXT: "No EEG came, and the file repeats the last value"} if has_gaps else {}
    description = f"Sleep stage, model-labelled by streamsleep with {model}"
    if review.corrections:
        description += f", and corrected by a person in {len(review.corrections)} of the epochs"
    columns = {name: {"Description": text} for name, text in _columns(epochs, moments, review).items()}
    return {"trial_type": {"Description": description, "Levels": levels}} | columns


def bids_table(columns: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    return "".join("\t".join(map(_bids_cell, row)) + "\n" for row in (columns, *rows))


def _bids_cell(value: Any) -> str:
    if isinstance(value, str):
        return as_text(_plain(value)) or "n/a"
    return "n/a" if value is None else str(int(value) if isinstance(value, bool) else value)


def _columns(epochs: Sequence[Label], moments: Sequence[Moment], review: Review) -> dict[str, str]:
    needed = {"confidence", "quality", *(name for moment in moments for name in moment.details)}
    needed |= {"channel"} if len({label.channel for label in epochs} - {""}) > 1 else set()
    needed |= {"corrected_from"} if review.corrections else set()
    return {name: text for name, text in (_EPOCH_COLUMNS | _TRIGGER_COLUMNS).items() if name in needed}


def _plain(text: str) -> str:
    return printable(text).replace('"', "'").strip()
