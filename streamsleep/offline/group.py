"""Exports several stored nights: each to its file, all to one table, or as a BIDS data set."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamsleep.errors import StreamsleepError
from streamsleep.formats import own_files
from streamsleep.formats.exports.events import outcome_of
from streamsleep.formats.exports.table import encode_table
from streamsleep.formats.output import Output
from streamsleep.offline import cues
from streamsleep.offline.batch import summary
from streamsleep.offline.bids import BidsDataset, name_nights
from streamsleep.offline.exports import ENDINGS, Export, tell_of_review
from streamsleep.offline.night import Night
from streamsleep.offline.stored import load_night, stage_lists
from streamsleep.store.archive import Archive, open_archive, refuse_to_overwrite_a_store
from streamsleep.store.reader import StoredNight, read_review

log = logging.getLogger(__name__)

_CUE_COUNTS = {"cues_delivered": "delivered", "cues_sham": "sham", "cues_not_played": "not played"}
_STATISTICS = [column for column in summary.COLUMNS if column not in ("recording", "error")]
SUMMARY_COLUMNS = ("participant", "night", "device", *_STATISTICS, *_CUE_COUNTS)
_GROUP_TABLE = own_files.table("a summary of nights", SUMMARY_COLUMNS)


def choose_nights(
    store: Path | str | None, references: Sequence[str], participant: str | None = None
) -> list[StoredNight]:
    """Each night once. `participant` is about to name their sleeper, so none may be another's."""
    with open_archive(store) as archive:
        found = (_all(archive) if name.casefold() == "all" else [archive.find(name)] for name in references)
        nights = list({stored.id: stored for some in found for stored in some}.values())
        if not nights:
            raise StreamsleepError(f"no nights are stored in {archive.connection.location}. Check --store.")
    for stored in nights:
        if participant and stored.night.participant not in (None, participant):
            raise StreamsleepError(
                f'night {stored.id} is that of "{stored.night.participant}". Leave --participant out, or change the '
                "name with `streamsleep nights assign`."
            )
    return nights


def _all(archive: Archive) -> list[StoredNight]:
    """Oldest first. A rescored night counts once: the longest version, then the most corrected, then the newest."""
    nights, originals = archive.nights(), archive.originals()

    def worth(stored: StoredNight) -> tuple[int, int, int]:
        return archive.heard_epochs(stored), len(read_review(archive.connection, stored.id).corrections), stored.id

    best = {originals[stored.id]: stored for stored in sorted(nights, key=worth)}
    chosen = []
    for stored in nights:
        if (version := best[originals[stored.id]]) is not stored:
            log.info("night %d is left out as another version of night %d", stored.id, version.id)
        elif not archive.heard_epochs(stored):
            log.info("night %d is left out, as it is shorter than one epoch", stored.id)
        else:
            chosen.append(stored)
    return sorted(chosen, key=lambda stored: stored.start)


@dataclass(frozen=True)
class GroupExport:
    """The `nights` of a `store`, of which one at a time is in memory. `participant` names those that have none."""

    store: Path | str | None
    nights: Sequence[StoredNight]
    participant: str | None = None
    overwrite: bool = False

    def write_files(self, out: Path, kind: str, *, is_folder: bool) -> None:
        for night in self._loaded():
            path = out / (night.file_stem + ENDINGS[kind]) if is_folder else out
            options = {"overwrite": self.overwrite, "private": True, "make_folder": is_folder}
            Export(path, kind, inputs=(), earlier_lists=lambda: stage_lists(self.store), **options).write(night)
            tell_of_review(night)
            log.info("wrote %s", path)

    def write_table(self, out: Path, kind: str, *, is_folder: bool) -> None:
        """`kind` is cues or summary."""
        refuse_to_overwrite_a_store(path := out / f"{kind}.csv" if is_folder else out)
        columns, own = (cues.COLUMNS, cues.CUE_TABLE) if kind == "cues" else (SUMMARY_COLUMNS, _GROUP_TABLE)
        output = Output(path, own, overwrite=self.overwrite, private=True, make_folder=is_folder)
        rows = [row for night in self._loaded() for row in (night.cues if kind == "cues" else [_summary_row(night)])]
        output.write(encode_table(columns, rows, output.delimiter))
        log.info("wrote %s, with %d row%s", path, len(rows), "s" * (len(rows) != 1))

    def write_dataset(self, folder: Path) -> None:
        with open_archive(self.store) as archive:
            names = name_nights(archive, self.nights, self.participant)
        dataset = BidsDataset(folder, names, overwrite=self.overwrite)
        for night in self._loaded():
            log.info("wrote %s", dataset.add(night))

    def _loaded(self) -> Iterator[Night]:
        for stored in self.nights:
            night = load_night(stored.id, self.store)
            night.participant = night.participant or self.participant
            yield night


def _summary_row(night: Night) -> dict[str, Any]:
    outcomes = Counter[str](outcome_of(trigger) for trigger in night.triggers if trigger.get("kind") == "cue")
    counts = {column: outcomes[outcome] for column, outcome in _CUE_COUNTS.items()}
    return (
        {"participant": night.participant, "night": night.number, "device": night.name}
        | summary.summary_row(night)
        | counts
    )
