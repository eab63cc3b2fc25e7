"""Finding the nights under some paths: which hypnogram and which subject go with a recording."""

import logging
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from streamsleep.errors import StreamsleepError
from streamsleep.formats.content import RECORDING_SUFFIXES, TABLE_SUFFIXES, Content, identify
from streamsleep.formats.own_files import PREPARED_NIGHT, holds_model_labels
from streamsleep.formats.review import ENDING as REVIEW_ENDING
from streamsleep.formats.review import read_review, review_path
from streamsleep.formats.sensor_files import sensor_files
from streamsleep.train.data import bids
from streamsleep.train.data.corrected import names_stored_nights, stored_nights

if TYPE_CHECKING:
    from streamsleep.offline.night import Night

logger = logging.getLogger(__name__)

_HYPNOGRAM_SUFFIXES = (".csv", ".tsv", ".txt", ".xml", ".rml", ".hyp", ".annot", ".json")
_HYPNOGRAM_STEM = re.compile(r".*[-_.](hypnogram|stages?|events|sleepscoring)", re.IGNORECASE)
_SLEEP_EDF = re.compile(r"(?P<night>(?P<subject>(SC4|ST7)\d\d)\d)", re.IGNORECASE)
_NAMED_SUBJECT = re.compile(r"ucddb\d{3}|sub-[a-z0-9]+", re.IGNORECASE)


@dataclass(frozen=True)
class NightFiles:
    """A prepared night, a recording with its hypnogram or its corrections, or a stored night, named by `path`."""

    path: Path
    hypnogram: Path | None = None
    corrected: bool = False
    stored: "Night | None" = None

    @property
    def prepared(self) -> bool:
        return self.hypnogram is None and not self.corrected


def files_of(nights: Iterable[NightFiles]) -> list[Path]:
    """What no output may replace."""
    return [path for night in nights if night.stored is None for path in (night.path, night.hypnogram) if path]


def find_nights(
    paths: Sequence[Path], *, prepared: bool = True, corrected: bool = False, store: Path | str | None = None
) -> list[NightFiles]:
    """Every night in the files and folders, once each. With `corrected`, also those that a person has corrected."""
    found: dict[Path, Path] = {}
    stored: dict[int | None, NightFiles] = {}
    for path in paths:
        if corrected and names_stored_nights(path):
            for night in stored_nights(str(path), store):
                stored[night.number] = NightFiles(Path("stored", night.file_stem), corrected=True, stored=night)
            continue
        if not path.exists():
            raise StreamsleepError(f"{path} does not exist. Check the path.")
        files = _nights_in(path, prepared) if path.is_dir() else [path]
        if not files:
            raise StreamsleepError(
                f"{path} holds no recording (such as .edf, .bdf or .xdf)"
                f"{' and no prepared night (.npz)' if prepared else ''}. Check the path."
            )
        found.update((file.resolve(), file) for file in files if not file.name.endswith(REVIEW_ENDING))
    # A shell pattern such as `nights/*` names the hypnograms as well.
    hypnograms = {
        path: _hypnogram_of(path)
        for path in found.values()
        if not _is_prepared(path) and not _HYPNOGRAM_STEM.fullmatch(path.stem)
    }
    taken = {path.resolve() for path in hypnograms.values() if path}
    nights = []
    for resolved, path in found.items():
        if _is_prepared(path):
            nights.append(NightFiles(path))
        elif path in hypnograms and resolved not in taken:
            nights.append(NightFiles(path, hypnograms[path], corrected and bool(read_review(path).corrections)))
            if nights[-1].prepared:
                raise StreamsleepError(
                    f"{path} has no hypnogram beside it. Add {path.stem}.csv (or .tsv, .txt, "
                    f"{path.stem}-Hypnogram.edf), or leave the recording out."
                )
    if not nights and not stored:
        raise StreamsleepError(f"{paths[0]} is a hypnogram. Name the recording or its folder instead.")
    return [*nights, *stored.values()]


def find_recordings(paths: Sequence[Path], store: Path | str | None = None) -> list[NightFiles]:
    """Nights that are yet to be prepared, whose stems can name prepared nights in one folder."""
    by_stem: dict[str, NightFiles] = {}
    for night in find_nights(paths, prepared=False, corrected=True, store=store):
        if night.prepared:
            raise StreamsleepError(f"{night.path} is prepared already. Name its recording instead.")
        if (stem := night.path.stem.lower()) in by_stem:
            raise StreamsleepError(
                f"{by_stem[stem].path} and {night.path} would get the same name. Rename one, or prepare them apart."
            )
        by_stem[stem] = night
    return list(by_stem.values())


def subject_of(recording: Path, pattern: str | None = None) -> str:
    """The subject as Sleep-EDF, UCDDB and BIDS name one, or as `pattern` finds it, or the stem."""
    name = recording.stem
    if pattern is not None:
        try:
            match = re.search(pattern, name)
        except re.error as error:
            raise StreamsleepError(
                f"--subject-pattern {pattern!r} is no regular expression ({error}). Try '^[^_]+'."
            ) from error
        if not match or not match[0]:
            raise StreamsleepError(
                f"--subject-pattern {pattern!r} finds nothing in the name of {recording}. Change the pattern."
            )
        return match[0]
    if match := _SLEEP_EDF.match(name):
        return match["subject"].upper()
    if match := _NAMED_SUBJECT.match(name):
        return bids.person_of(recording, match[0]) if name.lower().startswith("sub-") else match[0]
    return name


def _nights_in(folder: Path, with_prepared: bool) -> list[Path]:
    files = sorted(
        path
        for path in folder.rglob("*")
        if path.is_file() and not any(map(_is_skipped, path.relative_to(folder).parts))
    )
    recordings = [
        path
        for path in files
        if not _HYPNOGRAM_STEM.fullmatch(path.stem)
        and not path.stem.endswith("_lifecard")  # UCDDB's Holter ECG
        and _is_binary_recording(path)
    ]
    sensors = {path for parent in {path.parent for path in recordings} for path in sensor_files(parent)}
    recordings = list(dict.fromkeys(_named(path.parent) if path in sensors else path for path in recordings))
    # A table or an array may hold anything. It counts as a recording only if it has a hypnogram or corrections.
    hypnograms = {path: _hypnogram_of(path) for path in recordings}
    claimed = set(hypnograms.values())
    recordings += [
        path
        for path in files
        if path.name.lower().endswith(TABLE_SUFFIXES)
        and path not in claimed
        and path not in recordings
        and not _HYPNOGRAM_STEM.fullmatch(path.stem)
        and not _is_prepared(path)
        and (review_path(path).exists() or _has_own_hypnogram(path, claimed))
    ]
    prepared = [path for path in files if with_prepared and _is_prepared(path)]
    # A night prepared into its own corpus folder must not count twice.
    prepared_stems = {path.stem for path in prepared}
    references = _reference_recordings(hypnograms)
    return prepared + [path for path in recordings if path.stem not in prepared_stems and path not in references]


def _named(folder: Path) -> Path:
    """A night that is a folder is called by the folder's name, which `.` lacks."""
    return folder.resolve() if folder.name in ("", "..") else folder


def _reference_recordings(hypnograms: dict[Path, Path | None]) -> set[Path]:
    """The PSGs whose stages go with another device's recording. With both, each night would count twice."""
    lent = {events for path, events in hypnograms.items() if events and bids.is_borrowed(path, events)}
    references = {
        path for path, events in hypnograms.items() if events and events in lent and not bids.is_borrowed(path, events)
    }
    if references:
        logger.info(
            "leaving out %d recording(s) such as %s, whose stages go with another device's; name them to use them",
            *(len(references), min(references).name),
        )
    return references


def _has_own_hypnogram(path: Path, claimed: set[Path | None]) -> bool:
    """Of two tables with one stem, either could be the hypnogram, so a table's needs a name that says so."""
    hypnogram = _hypnogram_of(path)
    if hypnogram is None or hypnogram in claimed:
        return False
    return hypnogram.stem != path.stem or path.suffix.lower() not in _HYPNOGRAM_SUFFIXES


def _is_prepared(path: Path) -> bool:
    """An .npz that has neither a hypnogram nor corrections is taken for one: if it is not, reading it will say so."""
    if path.suffix.lower() != ".npz":
        return False
    return PREPARED_NIGHT.matches(path) or not (_hypnogram_of(path) or review_path(path).exists())


def _is_binary_recording(path: Path) -> bool:
    if path.suffix.lower() == ".hea" and any(path.with_suffix(suffix).exists() for suffix in (".edf", ".rec")):
        return False  # PhysioNet describes some EDF files a second time.
    if path.name.lower().endswith(RECORDING_SUFFIXES):
        return True  # even if damaged: reading it will say so
    try:
        return path.suffix != ".part" and identify(path) in (Content.EDF, Content.XDF)
    except StreamsleepError:
        return False


def _is_skipped(name: str) -> bool:
    return name.startswith(".") or name in bids.SKIPPED_FOLDERS


def _hypnogram_of(recording: Path) -> Path | None:
    if recording.is_dir():
        return _hypnogram_of_folder(recording)
    if events := bids.events_of(recording):
        return events
    siblings = {path.name.lower(): path for path in recording.parent.iterdir()}
    siblings.pop(recording.name.lower(), None)
    for name in _hypnogram_names(recording):
        if name.lower() in siblings:
            return siblings[name.lower()]
    if match := _SLEEP_EDF.match(recording.name):  # the eighth letter names the scorer
        for name, path in sorted(siblings.items()):
            if name.startswith(match["night"].lower()) and name.endswith("-hypnogram.edf"):
                return path
    return None


def _hypnogram_of_folder(night: Path) -> Path | None:
    """Beside the folder under its name; or inside it, named after it or a sensor, or the only one with such a name."""
    as_file = f"{night.name}.edf"
    for recording in (night.with_name(as_file), night / as_file, *sensor_files(night)):
        if hypnogram := _hypnogram_of(recording):
            return hypnogram
    files = [path for path in night.iterdir() if path.is_file() and not _is_skipped(path.name)]
    named = [path for path in files if _HYPNOGRAM_STEM.fullmatch(f"-{path.stem}")]
    tables = [path for path in files if path.suffix.lower() in _HYPNOGRAM_SUFFIXES]
    candidates = [path for path in named or tables if not holds_model_labels(path)]
    return candidates[0] if len(candidates) == 1 else None


def _hypnogram_names(recording: Path) -> Iterable[str]:
    whole_stem = Path(recording.name.removesuffix(".gz")).stem
    stem = re.sub(r"[-_](psg|raw)$", "", whole_stem, flags=re.IGNORECASE)
    for ending in ("hypnogram", "stage", "stages", "sleepscoring", "events"):
        for separator in "-_.":
            for suffix in (".edf", *_HYPNOGRAM_SUFFIXES):
                yield f"{stem}{separator}{ending}{suffix}"
    if recording.suffix.lower() != ".tsv":
        yield from (name + suffix for name in (whole_stem, stem) for suffix in _HYPNOGRAM_SUFFIXES[:-1])
        if not bids.RECORDING_STEM.fullmatch(recording.stem):  # BIDS keeps a sidecar under that name.
            yield f"{whole_stem}.json"
