"""Hypnograms among other annotations: in EDF+, alone or inside the recording, and in BrainVision's marker files."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from streamsleep.errors import StreamsleepError
from streamsleep.formats.clock_times import Moment
from streamsleep.formats.edf import Annotation, EdfFile
from streamsleep.formats.hypnograms.spans import Context, Spans, no_stages
from streamsleep.formats.hypnograms.vocabulary import (
    EVENT,
    UNSCORED,
    is_event,
    is_number,
    is_unclear_stage,
    resolve_coding,
    stage_key,
    warn_of_unknown,
    word_code,
)
from streamsleep.formats.limits import MAX_HYPNOGRAM_LINES, MAX_LINE_CHARACTERS, check_hypnogram_count
from streamsleep.formats.text import line_blocks
from streamsleep.stages import EPOCH_S

_LONGEST_MARKER_S = 1.0
_MOST_CHECKED = 2000
# A stimulator's codes are often spelt like these stages.
_TERSE = re.compile(r"[srw]?\d*|i+|iv")


def read_edf_spans(path: Path, context: Context) -> Spans:
    file = EdfFile(path)
    return _spans(path, file.annotations(), [file.clock_start] if file.clock_start else [], context)


def read_marker_spans(path: Path, context: Context) -> Spans:
    return _spans(path, _markers(path), [], context)


def _markers(path: Path) -> Iterator[Annotation]:
    """`Mk2=Comment,N2,3841,3840,0` has a type, a description, a position from 1 and a length, in samples."""
    header = path.with_suffix(".vhdr")
    lines = next(line_blocks(header, MAX_LINE_CHARACTERS), []) if header.is_file() else []
    interval = re.search(r"^SamplingInterval=(\d{1,9}(?:\.\d+)?)", "\n".join(lines), re.MULTILINE)
    if interval is None:
        raise StreamsleepError(f"{path} counts in samples, whose rate is in {header.name}. Put that file beside it.")
    sample_s = float(interval[1]) / 1e6
    for block in line_blocks(path, MAX_LINE_CHARACTERS):
        for text, position, length in re.findall(
            r"(?m)^Mk\d+=[^,\n]*,([^,\n]*),(\d{1,15}),(\d{0,15})", "\n".join(block)
        ):
            length_s = int(length or 0) * sample_s
            yield Annotation((int(position) - 1) * sample_s, length_s if length_s >= _LONGEST_MARKER_S else None, text)


def _spans(path: Path, annotations: Iterable[Annotation], clock: Sequence[Moment], context: Context) -> Spans:
    coding = context.coding or {}
    onsets_s, lengths_s, texts, unknown = [], [], [], []
    # Other annotations (lights off, arousals, numbered markers) are passed over.
    for count, annotation in enumerate(annotations, 1):
        check_hypnogram_count(path, count, MAX_HYPNOGRAM_LINES, "annotations")
        text, length_s = annotation.text, annotation.duration_s or 0
        key = stage_key(text[:40])
        named = word_code(text) is not None or is_number(text) or (key in coding and len(text) <= 40)
        unclear = is_unclear_stage(text) and (key.startswith("sleepstage") or length_s >= 20)
        if (named or unclear) and coding.get(key) != EVENT and abs(annotation.onset_s) + length_s < 1e20:
            onsets_s.append(annotation.onset_s)
            lengths_s.append(length_s if length_s >= _LONGEST_MARKER_S else np.nan)
            texts.append(text)
        elif length_s and not length_s % EPOCH_S and key not in coding and not is_event(text):
            unknown.append(annotation)
    stages = set(texts)
    if any(word_code(text) in (1, 2, 3) for text in stages):
        stages -= {text for text in stages if is_number(text) and (stage_key(text) not in coding or _spelt_out(stages))}
    lasting = {text for text, length_s in zip(texts, lengths_s, strict=True) if length_s > 0}
    if _spelt_out(stages) or any(word_code(text) not in (None, UNSCORED) for text in lasting):
        stages -= {text for text in stages - lasting if _TERSE.fullmatch(stage_key(text))}
    code_of = resolve_coding(path, sorted(stages), context.coding)
    if set(code_of.values()) <= {UNSCORED} and not _spelt_out(stages):
        raise no_stages(path)
    # An artefact that only marks a moment does not end the stage that it falls in.
    kept = [
        at
        for at, text in enumerate(texts)
        if text in stages and (code_of[text] != UNSCORED or lengths_s[at] > 0 or not stage_key(text).startswith("art"))
    ]
    codes = np.array([code_of[texts[at]] for at in kept], np.int8)
    spans = Spans(np.array(onsets_s)[kept], np.array(lengths_s)[kept], codes, clock)
    # A word that lasts whole epochs, where no stage does, may be a stage in another language.
    first_s = {other.text: other.onset_s + 1 for other in reversed(unknown[:_MOST_CHECKED])}
    covered = {text for text, at_s in first_s.items() if ((spans.onsets_s <= at_s) & (at_s < spans.ends_s)).any()}
    warn_of_unknown(path, sorted(set(first_s) - covered))
    return spans


def _spelt_out(stages: Iterable[str]) -> bool:
    return any("stage" in text.casefold() for text in stages)
