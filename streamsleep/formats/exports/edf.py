"""A night's signal and stages as EDF+, or as BDF+ with 24 bits.

It is written in pieces, so memory does not grow with the night. edfio can only write a file that it holds whole.
"""

import logging
import math
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import chain, count

import numpy as np

from streamsleep.formats.exports.events import GAP_TEXT, Moment, notes_of
from streamsleep.formats.exports.signals import Signals, Survey
from streamsleep.sleep.review import Review
from streamsleep.stages import EPOCH_S, Label, Stage

log = logging.getLogger(__name__)

# The spelling of the EDF+ standard texts.
_STAGE_TEXTS = {stage: f"Sleep stage {stage}" for stage in Stage} | {
    Stage.REM: "Sleep stage R",
    Stage.UNS: "Sleep stage ?",
}
_COARSEST_STEP_UV = 0.5
_YEARS = range(1985, 2085)  # What the header's two digits can mean.
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_ASCII_SPELLINGS = str.maketrans({"µ": "u", "μ": "u", "°": "deg", "Ω": "Ohm"})
_LABEL_WIDTH = 16
# Label, transducer, unit, physical and digital limits, prefiltering, samples in a record, reserved.
_SIGNAL_FIELD_WIDTHS = (_LABEL_WIDTH, 80, 8, 8, 8, 8, 8, 80, 8, 32)


def encode_night(
    signals: Signals,
    *,
    start: datetime | None,
    epochs: Sequence[Label],
    moments: Sequence[Moment] = (),
    bdf: bool = False,
    review: Review | None = None,
    participant: str | None = None,
) -> Iterator[bytes]:
    """The file in pieces. `epochs` are the model's labels. A gap holds the last value, and is annotated."""
    review, survey = review or Review(), signals.survey
    width, name = (3, "BDF") if bdf else (2, "EDF")
    half, records = 1 << (8 * width - 1), survey.length // signals.per_record
    notes = _annotations(signals, epochs, moments, review)
    longest = len(_record_start(records, signals.record_s)) + 7 + max(map(len, notes.values()), default=0)
    note_samples = math.ceil(longest / width)
    ranges = [_physical_range(survey, row, 2 * half, unit) for row, unit in enumerate(signals.units)]

    described = zip(edf_labels(signals.channels), signals.kinds, signals.units, ranges, strict=True)
    fields = [
        (label, kind.upper(), _ascii(unit), *map(_number, limits), -half, half - 1, "", signals.per_record, "")
        for label, kind, unit, limits in described
    ]
    fields.append((f"{name} Annotations", "", "", -1, 1, -half, half - 1, "", note_samples, ""))
    yield b"\xffBIOSEMI" if bdf else _field(0, 8)
    yield _identification(participant, start, corrected=bool(review.corrections))
    layout = 256 * (len(fields) + 1), f"{name}+C", records, _number(signals.record_s), len(fields)
    yield b"".join(map(_field, layout, (8, 44, 8, 8, 4)))
    yield b"".join(_field(signal[at], size) for at, size in enumerate(_SIGNAL_FIELD_WIDTHS) for signal in fields)

    (low, high), clipped, numbers = np.array(ranges, float).T[:, :, None], np.zeros(len(ranges), int), count()
    for block in signals.held_blocks():
        clipped += np.count_nonzero((block < low) | (block > high), axis=1)
        digital = np.rint((block.clip(low, high) - low) * ((2 * half - 1) / (high - low)) - half).astype("<i4")
        by_record = digital.reshape(len(ranges), -1, signals.per_record).swapaxes(0, 1).copy()
        for samples, record in zip(by_record.view(np.uint8).reshape(len(by_record), -1, 4), numbers, strict=False):
            text = _record_start(record, signals.record_s) + notes.get(record, b"")
            yield samples[:, :width].tobytes() + text.ljust(note_samples * width, b"\0")
    _tell_of_losses(signals, (high - low).ravel() / (2 * half), clipped, "" if bdf else "; try .bdf")


def fits_16_bits(signals: Signals) -> bool:
    spans = zip(signals.survey.highest - signals.survey.lowest, signals.units, strict=True)
    return all(span + 2 <= _COARSEST_STEP_UV * 2**16 for span, unit in spans if unit == "uV")


def edf_labels(channels: Sequence[str]) -> list[str]:
    """At most 16 ASCII characters each, and still distinct."""
    taken = ["EDF Annotations", "BDF Annotations"]
    for name in (_ascii(name).strip() or "_" for name in channels):
        numbered = (f"{name[: _LABEL_WIDTH - 3]}-{number}" for number in count(2))
        taken.append(next(label for label in chain([name[:_LABEL_WIDTH].strip()], numbered) if label not in taken))
    return taken[2:]


def _identification(participant: str | None, start: datetime | None, *, corrected: bool) -> bytes:
    day = start if start and start.year in _YEARS else None
    patient = f"{_ascii(participant or 'X').replace(' ', '_')[:70]} X X X"
    recording = f"Startdate {f'{day:%d}-{_MONTHS[day.month - 1]}-{day.year}' if day else 'X'} X X streamsleep"
    clock = (f"{day:%d.%m.%y}" if day else "01.01.85") + (f"{start:%H.%M.%S}" if start else "00.00.00")
    return _field(patient, 80) + _field(recording + " corrected" * corrected, 80) + clock.encode()


def _annotations(
    signals: Signals, epochs: Sequence[Label], moments: Sequence[Moment], review: Review
) -> dict[int, bytes]:
    """By the record in which they begin."""
    timed: list[tuple[float, float, str]] = [(x.onset_s, EPOCH_S, _STAGE_TEXTS[review.stage_of(x)]) for x in epochs]
    timed += [(onset_s, 0, text) for onset_s, text in notes_of(epochs, review, moments)]
    timed += [(onset_s, duration_s, GAP_TEXT) for onset_s, duration_s in signals.gaps_s]
    last, notes = signals.survey.length // signals.per_record - 1, defaultdict[int, bytes](bytes)
    for onset_s, duration_s, text in sorted(timed, key=lambda note: note[0]):
        timing = f"+{_number(max(0, onset_s))}" + (f"\x15{_number(duration_s)}" if duration_s else "")
        record = max(0, min(last, int(onset_s // signals.record_s)))
        notes[record] += f"{timing}\x14{text}\x14\0".encode(errors="replace")
    return notes


def _record_start(record: int, record_s: float) -> bytes:
    return f"+{_number(record * record_s)}\x14\x14\0".encode()


def _physical_range(survey: Survey, row: int, steps: int, unit: str) -> tuple[float, float]:
    """All of the signal, unless a few spikes would cost a whole night of µV its resolution."""
    lowest, highest = float(survey.lowest[row]), float(survey.highest[row])
    if unit != "uV" and survey.is_whole[row] and highest - lowest < steps and abs(lowest) < 1e6:
        return lowest, lowest + steps - 1  # A trigger's codes stay exact.
    # A limit has eight characters, with its sign and its point.
    scale = 1 if unit == "uV" else 10 ** max(0, 6 - len(str(math.floor(max(abs(lowest), abs(highest))) + 1)))
    low, high, widest = math.floor(lowest * scale), math.floor(highest * scale) + 1, _COARSEST_STEP_UV * steps
    usual_low, usual_high = survey.usual[row]
    if unit == "uV" and high - low > widest and usual_high - usual_low < widest / 2:
        middle = (usual_low + usual_high) / 2
        return max(low, round(middle - widest / 2)), min(high, round(middle + widest / 2))
    return low / scale, high / scale


def _tell_of_losses(signals: Signals, steps: np.ndarray, clipped: np.ndarray, advice: str) -> None:
    for row, (name, unit) in enumerate(zip(signals.channels, signals.units, strict=True)):
        if clipped[row] or (unit == "uV" and steps[row] > _COARSEST_STEP_UV):
            loss = (
                f"{clipped[row]} extreme samples are clipped" if clipped[row] else f"its steps are {steps[row]:.1f} µV"
            )
            log.warning('"%s" spans more than the format holds, so %s%s', name, loss, advice)
        elif unit != "uV" and signals.survey.is_too_large[row]:
            log.warning('"%s" has values of more than seven digits, which the format cannot hold', name)


def _number(value: float) -> str:
    return f"{value:.6f}".rstrip("0").removesuffix(".")


def _ascii(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.translate(_ASCII_SPELLINGS))
    return "".join(letter if " " <= letter <= "~" else "_" for letter in letters if not unicodedata.combining(letter))


def _field(value: object, width: int) -> bytes:
    return str(value).encode("ascii")[:width].ljust(width)
