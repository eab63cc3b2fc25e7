"""Finding the nights under some paths: which hypnogram and which subject go with a recording."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from streamsleep.errors import StreamsleepError
from streamsleep.formats.content import Content, identify

_RECORDING_SUFFIXES = {".edf", ".bdf", ".rec", ".xdf"}
_HYPNOGRAM_SUFFIXES = (".csv", ".tsv", ".txt", ".xml")
_HYPNOGRAM_STEM = re.compile(r".*[-_.](hypnogram|stages?|events|sleepscoring)", re.IGNORECASE)
_SLEEP_EDF = re.compile(r"(?P<night>(?P<subject>(SC4|ST7)\d\d)\d)", re.IGNORECASE)
_NAMED_SUBJECT = re.compile(r"ucddb\d{3}|sub-[a-z0-9]+", re.IGNORECASE)
_BIDS_RECORDING = re.compile(r"(?P<run>sub-.+)_(eeg|ieeg|psg)")
_BIDS_SKIPPED_FOLDERS = {"derivatives", "sourcedata"}


@dataclass(frozen=True)
class NightFiles:
    """A recording and its hypnogram, or a prepared night, which needs none."""

    path: Path
    hypnogram: Path | None = None


def find_nights(paths: Sequence[Path], *, prepared: bool = True) -> list[NightFiles]:
    """Every night in the files and folders, once each, before any of them is read."""
    found: dict[Path, Path] = {}
    for path in paths:
        if not path.exists():
            raise StreamsleepError(f"{path} does not exist. Check the path.")
        files = _nights_in(path, prepared) if path.is_dir() else [path]
        if not files:
            raise StreamsleepError(
                f"{path} holds no recording (.edf, .bdf, .rec, .xdf)"
                f"{' and no prepared night (.npz)' if prepared else ''}. Check the path."
            )
        found.update((file.resolve(), file) for file in files)
    # A shell pattern such as `nights/*` names the hypnograms as well.
    hypnograms = {
        path: _hypnogram_of(path)
        for path in found.values()
        if path.suffix.lower() != ".npz" and not _HYPNOGRAM_STEM.fullmatch(path.stem)
    }
    taken = {path.resolve() for path in hypnograms.values() if path}
    nights = []
    for resolved, path in found.items():
        if path.suffix.lower() == ".npz":
            nights.append(NightFiles(path))
        elif path in hypnograms and resolved not in taken:
            if hypnograms[path] is None:
                raise StreamsleepError(
                    f"{path} has no hypnogram beside it. Add {path.stem}.csv (or .tsv, .txt, "
                    f"{path.stem}-Hypnogram.edf), or leave the recording out."
                )
            nights.append(NightFiles(path, hypnograms[path]))
    if not nights:
        raise StreamsleepError(f"{paths[0]} is a hypnogram. Name the recording or its folder instead.")
    return nights


def find_recordings(paths: Sequence[Path]) -> list[tuple[Path, Path]]:
    """Recordings with their hypnograms, whose stems can name prepared nights in one folder."""
    pairs: dict[str, tuple[Path, Path]] = {}
    for night in find_nights(paths, prepared=False):
        if night.hypnogram is None:
            raise StreamsleepError(f"{night.path} is prepared already. Name its recording instead.")
        if (stem := night.path.stem.lower()) in pairs:
            raise StreamsleepError(
                f"{pairs[stem][0]} and {night.path} would get the same name. Rename one, or prepare them apart."
            )
        pairs[stem] = night.path, night.hypnogram
    return list(pairs.values())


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
        return match[0]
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
    # A table may be anything. It counts as a recording if a file is named as its hypnogram, and as no other's.
    claimed = {_hypnogram_of(path) for path in recordings}
    recordings += [
        path
        for path in files
        if path.suffix.lower() in (".csv", ".tsv", ".txt")
        and path not in claimed
        and (hypnogram := _hypnogram_of(path))
        and hypnogram not in claimed
        and hypnogram.stem != path.stem
        and not _HYPNOGRAM_STEM.fullmatch(path.stem)
    ]
    prepared = [path for path in files if with_prepared and path.suffix.lower() == ".npz"]
    # A night prepared into its own corpus folder must not count twice.
    prepared_stems = {path.stem for path in prepared}
    return prepared + [path for path in recordings if path.stem not in prepared_stems]


def _is_binary_recording(path: Path) -> bool:
    if path.suffix.lower() in _RECORDING_SUFFIXES:
        return True  # even if damaged: reading it will say so
    try:
        return path.suffix != ".part" and identify(path) in (Content.EDF, Content.XDF)
    except StreamsleepError:
        return False


def _is_skipped(name: str) -> bool:
    return name.startswith(".") or name in _BIDS_SKIPPED_FOLDERS


def _hypnogram_of(recording: Path) -> Path | None:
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


def _hypnogram_names(recording: Path) -> Iterable[str]:
    if match := _BIDS_RECORDING.fullmatch(recording.stem):
        yield f"{match['run']}_events.tsv"
    stem = re.sub(r"[-_]psg$", "", recording.stem, flags=re.IGNORECASE)
    for ending in ("hypnogram", "stage", "stages", "sleepscoring", "events"):
        for separator in "-_.":
            for suffix in (".edf", *_HYPNOGRAM_SUFFIXES):
                yield f"{stem}{separator}{ending}{suffix}"
    if recording.suffix.lower() != ".tsv":
        yield from (recording.stem + suffix for suffix in _HYPNOGRAM_SUFFIXES)
