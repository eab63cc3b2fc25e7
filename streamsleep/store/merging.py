"""Joins two nights that a restart has split."""

import json
import math
from dataclasses import replace

from streamsleep.dsp.quality import MISSING
from streamsleep.errors import StreamsleepError
from streamsleep.stages import EPOCH_S, Label
from streamsleep.store import reader
from streamsleep.store.archive import Archive, missing_label
from streamsleep.store.reader import StoredNight
from streamsleep.store.rows import write_labels
from streamsleep.stream.epoch_grid import epoch_at, first_sample

_LONGEST_PAUSE_S = 6 * 3600
_TOLERATED_OVERLAP_S = EPOCH_S  # Two clocks, and a backlog that a new scorer is handed, can account for this much.


def merge(archive: Archive, parts: list[StoredNight]) -> int:
    """Moves the later nights into the earliest, in one transaction. Returns its number."""
    if len({stored.id for stored in parts}) < len(parts):
        raise StreamsleepError("a night cannot be merged with itself. Name different ones from `streamsleep nights`.")
    first, *later = sorted(parts, key=lambda stored: stored.time_of(_span(archive, stored).start * EPOCH_S))
    with archive.connection.transaction():
        for second in later:
            _append(archive, archive.find(first.id), archive.find(second.id))
    archive.connection.reclaim_space()
    return first.id


def _append(archive: Archive, first: StoredNight, second: StoredNight) -> None:
    _refuse_strangers(archive, first, second)
    ours, theirs = _span(archive, first), _span(archive, second)
    # Epochs stay whole, so the later night moves by less than one. Its drifts keep the clock times right.
    resumed_s = _end_s(archive, first) + _pause_s(archive, first, second, theirs.start)
    seam = max(ours.stop, round(resumed_s / EPOCH_S))
    shift = seam - theirs.start
    shift_s, query = float(shift * EPOCH_S), archive.connection.query

    labels = [label for label in archive.labels(first) if label.epoch < seam]
    labels += [missing_label(epoch) for epoch in range(labels[-1].epoch + 1 if labels else 0, seam)]
    labels += [replace(x, epoch=x.epoch + shift) for x in archive.labels(second) if x.epoch >= theirs.start]
    query("DELETE FROM labels WHERE night = ? AND epoch >= ?", [first.id, seam])
    write_labels(archive.connection, first.id, labels + _closing(labels))

    positions = first_sample(shift, first.night.rate_hz)
    query("DELETE FROM corrections WHERE night = ? AND epoch < ?", [second.id, theirs.start])
    for table, column, step in (("samples", "position", positions), ("corrections", "epoch", shift)):
        query(f"UPDATE {table} SET night = ?, {column} = {column} + ? WHERE night = ?", [first.id, step, second.id])
    lacking = [stored for stored in (first, second) if not reader.read_events(archive.connection, stored.id)]
    if lacking and reader.read_samples_end(archive.connection, first):
        # Those of one part would pass for the whole night's. With none stored, all are found again in the samples.
        query("DELETE FROM events WHERE night IN (?, ?)", [first.id, second.id])
    query("UPDATE events SET night = ?, onset_s = onset_s + ? WHERE night = ?", [first.id, shift_s, second.id])
    for unix_s, text in query("SELECT time, message FROM triggers WHERE night = ?", [second.id]):
        message = json.loads(text)
        moved = message | {"at_s": second.onset_of(message) + shift_s}
        query("INSERT INTO triggers VALUES (?, ?, ?)", [first.id, unix_s, json.dumps(moved)])

    offset_s = second.start - first.start - shift_s
    drifts = [drift for drift in first.night.drifts if drift[0] < seam * EPOCH_S]
    drifts += [(max(at_s + shift_s, seam * EPOCH_S), round(by_s + offset_s, 3)) for at_s, by_s in second.night.drifts]
    models = " + ".join(dict.fromkeys(f"{first.night.model} + {second.night.model}".split(" + ")))
    files = [*first.cursor.get("imported", ()), *second.cursor.get("imported", ())]
    lights_on_s = reader.read_review(archive.connection, second.id).lights_on_s
    query(
        "UPDATE nights SET model = ?, drifts = ?, cursor = ?, merged_from = ?, lights_on_s = ?, finished = 1, "
        "scorer = NULL, participant = ? WHERE id = ?",
        [
            models,
            json.dumps(drifts),
            json.dumps(first.cursor | {"heard": _ended_at(archive, second)} | ({"imported": files} if files else {})),
            json.dumps([*first.merged_from, second.id, *second.merged_from]),
            None if lights_on_s is None else lights_on_s + shift_s,
            first.night.participant or second.night.participant or "",
            first.id,
        ],
    )
    query("DELETE FROM nights WHERE id = ?", [second.id])


def _refuse_strangers(archive: Archive, first: StoredNight, second: StoredNight) -> None:
    for stored in (first, second):
        archive.refuse_while_recording(stored)
    a, b = first.night, second.night
    for what, ours, theirs in (
        ("devices", a.device, b.device),
        ("sampling rates", f"{a.rate_hz} Hz", f"{b.rate_hz} Hz"),
        ("channels", " ".join(a.channels), " ".join(b.channels)),
        ("units", " ".join(a.units), " ".join(b.units)),
        ("participants", a.participant or b.participant, b.participant or a.participant),
    ):
        if ours != theirs:
            raise StreamsleepError(
                f"the nights {first.id} and {second.id} have different {what} ({ours}; {theirs}), and cannot be merged."
            )


def _pause_s(archive: Archive, first: StoredNight, second: StoredNight, first_epoch: int) -> float:
    pause_s = second.time_of(first_epoch * EPOCH_S) - _ended_at(archive, first)
    both = f"the nights {first.id} and {second.id}"
    if pause_s < -_TOLERATED_OVERLAP_S or second.start == first.start:
        raise StreamsleepError(f"{both} overlap in time. Only nights that follow each other can be merged.")
    if pause_s > _LONGEST_PAUSE_S:
        raise StreamsleepError(
            f"{both} are {pause_s / 3600:.1f} hours apart, and the limit is {_LONGEST_PAUSE_S // 3600}. "
            "Check their numbers in `streamsleep nights`."
        )
    return pause_s


def _ended_at(archive: Archive, stored: StoredNight) -> float:
    """A replay may run faster than the clock, and has then ended sooner than its length says."""
    heard = math.inf if "start" in stored.cursor else stored.cursor.get("heard", math.inf)
    return min(stored.time_of(_end_s(archive, stored)), heard)


def _end_s(archive: Archive, stored: StoredNight) -> float:
    sampled_s = reader.read_samples_end(archive.connection, stored) / stored.night.rate_hz
    return max(sampled_s, archive.heard_epochs(stored) * EPOCH_S)


def _span(archive: Archive, stored: StoredNight) -> range:
    """The epochs from the first sample to the last, with one that never closed."""
    query = archive.connection.query
    [(position,)] = query("SELECT min(position) FROM samples WHERE night = ?", [stored.id])
    [(labelled,)] = query("SELECT min(epoch) FROM labels WHERE night = ? AND quality <> ?", [stored.id, MISSING])
    first, end = labelled or 0, archive.heard_epochs(stored)
    if position is None:
        return range(first, end)
    last = reader.read_samples_end(archive.connection, stored) - 1
    sampled = [epoch_at(sample, stored.night.rate_hz) for sample in (position, last)]
    return range(sampled[0] if labelled is None else min(first, sampled[0]), max(end, sampled[1] + 1))


def _closing(labels: list[Label]) -> list[Label]:
    """The epochs that an interruption left open become final as they stand."""
    newest = {label.epoch: label for label in labels}.values()
    return [replace(x, status="final", revision=x.revision + 1) for x in newest if x.status != "final"]
