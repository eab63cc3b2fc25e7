"""Hypnograms in EDF+ annotations, alone or inside the recording."""

from collections.abc import Mapping
from pathlib import Path

from streamsleep.formats.edf import EdfFile
from streamsleep.formats.hypnograms.spans import Span
from streamsleep.formats.hypnograms.vocabulary import (
    UNSCORED,
    is_number,
    resolve_coding,
    stage_key,
    word_code,
)


def read_annotation_spans(path: Path, coding: Mapping[str, int] | None) -> list[Span]:
    annotations = list(EdfFile(path).annotations())
    texts = {annotation.text for annotation in annotations}
    # Other annotations (lights off, arousals, numbered markers) are passed over.
    stages = {text for text in texts if word_code(text) is not None}
    stages |= {text for text in texts if stage_key(text) in (coding or ())}
    stages |= {text for text in texts if stage_key(text).startswith("sleepstage")}
    if not any(word_code(text) in (1, 2, 3) for text in stages):
        stages |= set(filter(is_number, texts))
    codes = resolve_coding(path, sorted(stages), coding)
    if set(codes.values()) <= {UNSCORED}:
        return []
    return [
        Span(annotation.onset_s, annotation.duration_s, codes[annotation.text])
        for annotation in annotations
        if annotation.text in codes
    ]
