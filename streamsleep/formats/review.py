"""A recording's corrections, lights off and lights on, in a small JSON file beside it."""

import hashlib
import json
import math
from pathlib import Path
from typing import Any

from streamsleep.errors import StreamsleepError
from streamsleep.formats.companions import companions
from streamsleep.formats.limits import check_size
from streamsleep.formats.output import Output
from streamsleep.formats.own_files import Kind
from streamsleep.sleep.review import Review
from streamsleep.stages import Stage

ENDING = ".review.json"
_MARK, _VERSION = "streamsleep review", 1
_LARGEST_BYTES = 4 << 20
_SAMPLED_BYTES = 1 << 16

_KIND = Kind("a file of corrections", lambda path: _load(path)["format"] == _MARK)


def review_path(recording: Path) -> Path:
    recording = recording.resolve() if recording.name in ("", "..") else recording  # A night may be a folder.
    return recording.with_name(recording.name + ENDING)


def read_review(recording: Path) -> Review:
    """Empty if the recording has never been reviewed."""
    if not (path := review_path(recording)).is_file():
        return Review()
    check_size(path, _LARGEST_BYTES, "a file of corrections")
    try:
        content = _load(path)
        if float(content["version"]) > _VERSION:
            raise StreamsleepError(f"{path} is of format version {content['version']}. Upgrade streamsleep.")
        review = _parse(content)
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise StreamsleepError(f"cannot read the corrections in {path} ({error}). Repair or remove it.") from error
    if content.get("recording") not in (None, fingerprint(recording)):
        raise StreamsleepError(
            f"{path} was made for another recording of that name. Remove it, or, if the signal is the same, delete its "
            '"recording" line.'
        )
    return review


def write_review(recording: Path, review: Review) -> None:
    content = {
        "format": _MARK,
        "version": _VERSION,
        "recording": fingerprint(recording),
        "lights_off_s": review.lights_off_s,
        "lights_on_s": review.lights_on_s,
        "corrections": dict(sorted(review.corrections.items())),
    }
    Output(review_path(recording), _KIND).write(json.dumps(content, indent=1) + "\n")


def _load(path: Path) -> dict[str, Any]:
    return json.loads(path.read_bytes())  # From bytes, so that any editor's byte order mark is understood.


def _parse(content: dict[str, Any]) -> Review:
    corrections = {int(epoch): Stage(stage.strip().upper()) for epoch, stage in content["corrections"].items()}
    off_s, on_s = (None if content.get(key) is None else float(content[key]) for key in ("lights_off_s", "lights_on_s"))
    if min(corrections, default=0) < 0:
        raise ValueError("epochs count from 0")
    if not 0 <= (off_s or 0) < (math.inf if on_s is None else on_s) or on_s == math.inf:
        raise ValueError("lights off must come before lights on")
    return Review(corrections, off_s, on_s)


def fingerprint(recording: Path) -> str:
    """Of the middle and the end of the samples, which is quick, and stays the same when a header is anonymised."""
    samples = max((path for path in (recording, *companions(recording)) if path.is_file()), key=_size)
    with samples.open("rb") as file:
        file.seek(max(_size(samples) // 2, _size(samples) - _SAMPLED_BYTES))
        end = file.read()
        file.seek(_size(samples) // 2)  # The end alone may be flat.
        return hashlib.sha256(file.read(_SAMPLED_BYTES) + end).hexdigest()[:16]


def _size(path: Path) -> int:
    return path.stat().st_size
