"""Writes stored nights as a BIDS data set for EEG, or adds them to one."""

import csv
import json
import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from streamsleep.errors import StreamsleepError
from streamsleep.formats import own_files
from streamsleep.formats.exports import edf, events
from streamsleep.formats.exports.signals import Signals
from streamsleep.formats.output import Output
from streamsleep.formats.text import decode_text
from streamsleep.offline.exports import edf_pieces, moments_of, signals_of
from streamsleep.offline.scored_night import ScoredNight
from streamsleep.store.archive import Archive
from streamsleep.store.reader import StoredNight

log = logging.getLogger(__name__)

_BIDS_VERSION = "1.10.0"
_DESCRIPTION = "dataset_description.json"
_TASK = "sleep"
_TYPES = {"eeg": "EEG", "eog": "EOG", "emg": "EMG", "ecg": "ECG", "breathing": "RESP", "temperature": "TEMP"}
_TYPES |= {"trigger": "TRIG"}
_COUNTS = {"EEG": "EEG", "EOG": "EOG", "EMG": "EMG", "ECG": "ECG", "MISC": "MISC", "TRIG": "Trigger"}
_SIDECAR = own_files.remembered("a file of a BIDS data set")
_README = """Sleep recordings that streamsleep exported. Each night is one session, named after its start.

The signals are unfiltered. The stages in the events files are model-labelled, except where the column corrected_from
shows that a person has set one. The same files hold the cues and the experimenter's markers.
"""


class BidsDataset:
    """`entities` are those of `name_nights`. Descriptions that a person has edited are kept."""

    def __init__(self, folder: Path, entities: dict[int, tuple[str, str]], *, overwrite: bool = False) -> None:
        self._folder, self._entities, self._overwrite = folder, entities, overwrite
        if folder.exists() and not folder.is_dir():
            raise StreamsleepError(f"{folder} is a file, and a data set is a folder. Choose another --out.")
        if not (overwrite or (folder / _DESCRIPTION).exists()) and any(folder.glob("[!.]*")):
            raise StreamsleepError(f"{folder} holds other files, and no BIDS data set. Name a new folder with --out.")

    def add(self, night: ScoredNight) -> Path:
        """Returns the path of its recording."""
        assert night.number is not None and night.start is not None
        subject, session = self._entities[night.number]
        folder, stem = self._folder / subject / session / "eeg", f"{subject}_{session}_task-{_TASK}"
        signals, moments = signals_of(night), moments_of(night)
        as_edf, as_bdf = (folder / f"{stem}_eeg.{ending}" for ending in ("edf", "bdf"))
        bdf = as_bdf.exists() or not (as_edf.exists() or edf.fits_16_bits(signals))
        table = events.bids_events(night.labels, moments, night.review, signals.gaps_s)
        sidecar = events.bids_sidecar(night.model, moments, night.labels, night.review, has_gaps=bool(signals.gaps_s))
        self._describe_data_set()
        with self._output(recording := as_bdf if bdf else as_edf, own_files.EDF_EXPORT).open() as file:
            file.writelines(edf_pieces(night, signals, bdf=bdf))
        self._output(folder / f"{stem}_events.tsv", own_files.BIDS_EVENTS).write(table)
        self._write_unless_edited(folder / f"{stem}_events.json", _json(sidecar))
        self._write_unless_edited(folder / f"{stem}_eeg.json", _json(_recording_sidecar(night, signals)))
        self._write_unless_edited(folder / f"{stem}_channels.tsv", _channels(night))
        scan = f"eeg/{recording.name}", f"{night.start.astimezone(UTC):%Y-%m-%dT%H:%M:%S.%f}Z"
        scans = events.bids_table(["filename", "acq_time"], [scan])
        self._write_unless_edited(folder.parent / f"{subject}_{session}_scans.tsv", scans)
        self._add_participant(subject)
        return recording

    def _describe_data_set(self) -> None:
        made_by = [{"Name": "streamsleep", "Version": version("streamsleep")}]
        description = {"Name": self._folder.resolve().name, "BIDSVersion": _BIDS_VERSION, "DatasetType": "raw"}
        if not (self._folder / _DESCRIPTION).exists():
            self._output(self._folder / _DESCRIPTION).write(_json(description | {"GeneratedBy": made_by}))
        if not any(self._folder.glob("README*")):
            self._output(self._folder / "README").write(_README)

    def _add_participant(self, subject: str) -> None:
        """The columns that a researcher has added stay."""
        path = self._folder / "participants.tsv"
        lines = [line for line in decode_text(path.read_bytes()).splitlines() if line.strip()] if path.exists() else []
        headings, *rows = csv.reader(lines or ["participant_id"], delimiter="\t")
        if headings[0].strip() != "participant_id":
            raise StreamsleepError(f"{path} must have tabs, and participant_id as its first column. Mend it.")
        if subject not in (row[0].strip() for row in rows):
            added = "\t".join([subject, *["n/a"] * (len(headings) - 1)])
            Output(path, _SIDECAR, overwrite=True, private=True).write("\n".join([*(lines or headings), added, ""]))

    def _write_unless_edited(self, path: Path, text: str) -> None:
        if self._overwrite or not path.exists() or _SIDECAR.matches(path):
            self._output(path).write(text)
        elif path.read_bytes() != text.encode(errors="replace"):
            log.warning("%s was edited, so it is kept as it is. --overwrite replaces it.", path)

    def _output(self, path: Path, kind: own_files.Kind = _SIDECAR) -> Output:
        return Output(path, kind, overwrite=self._overwrite, private=True, make_folder=True)


def name_nights(archive: Archive, nights: Sequence[StoredNight], participant: str | None) -> dict[int, tuple[str, str]]:
    """The subject and the session of each night. They stay the same when nights are added or rescored.

    `participant` names the sleeper of the nights that have none.
    """
    originals, everything = archive.originals(), archive.nights()
    entities, names, sessions = {}, dict[str, str](), dict[tuple[str, str], int]()
    for stored in nights:
        if (name := stored.night.participant or participant) is None:
            # One headband may have been on many heads, so its name will not do.
            name = f"night{originals[stored.id]}"
            log.warning("night %d has no participant, so it is sub-%s. `nights assign` names one.", stored.id, name)
        label = re.sub("[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", name.removeprefix("sub-")))
        # Without case, since many disks ignore it.
        if not label or names.setdefault(label.casefold(), name) != name:
            fault = f'and "{names[label.casefold()]}" would both be sub-{label}' if label else "would have no name"
            raise StreamsleepError(
                f'BIDS allows only A to Z and digits, so the participant "{name}" {fault}. '
                "Change it with `streamsleep nights assign`."
            )
        # Recordings that were made anonymous may all have one start.
        twins = (
            x for x in everything if _stamp(x) == _stamp(stored) and x.night.participant == stored.night.participant
        )
        number = f"n{originals[stored.id]}" * any(originals[twin.id] < originals[stored.id] for twin in twins)
        entities[stored.id] = entity = f"sub-{label}", f"ses-{_stamp(stored)}{number}"
        if (other := sessions.setdefault(entity, stored.id)) != stored.id:
            raise StreamsleepError(f"the nights {other} and {stored.id} are both {'_'.join(entity)}. Export only one.")
    return entities


def _stamp(stored: StoredNight) -> str:
    return f"{datetime.fromtimestamp(stored.start):%Y%m%dT%H%M%S}"


def _recording_sidecar(night: ScoredNight, signals: Signals) -> dict[str, Any]:
    types = Counter(_TYPES.get(kind, "MISC") for kind in night.kinds)
    return {
        "TaskName": _TASK,
        "SamplingFrequency": signals.per_record / signals.record_s,
        "RecordingDuration": signals.survey.length / signals.per_record * signals.record_s,
        "RecordingType": "continuous",
        # No stream tells us these.
        "EEGReference": "n/a",
        "PowerLineFrequency": "n/a",
        "SoftwareFilters": "n/a",
        **{f"{word}ChannelCount": types[kind] for kind, word in _COUNTS.items()},
    }


def _channels(night: ScoredNight) -> str:
    described = zip(edf.edf_labels(night.channels), night.kinds, night.units, strict=True)
    rows = [(label, _TYPES.get(kind, "MISC"), unit.replace("uV", "µV"), kind) for label, kind, unit in described]
    return events.bids_table(["name", "type", "units", "description"], rows)


def _json(values: dict[str, Any]) -> str:
    return json.dumps(values, indent=2) + "\n"
