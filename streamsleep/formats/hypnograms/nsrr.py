"""The two XML hypnograms of the National Sleep Research Resource: its own and Profusion's."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

from streamsleep.errors import StreamsleepError
from streamsleep.formats.hypnograms.spans import Span
from streamsleep.formats.hypnograms.vocabulary import CODINGS, resolve_coding
from streamsleep.formats.text import decode_text
from streamsleep.stages import EPOCH_S


def read_xml_spans(path: Path, coding: Mapping[str, int] | None) -> list[Span]:
    root = _parse(path)
    rows: list[tuple[float, float, str]] = []
    for event in root.iter("scoredevent"):
        if event.findtext("eventtype", "").strip().casefold().startswith("stages"):
            stage = event.findtext("eventconcept", "").partition("|")[0].strip()
            rows.append((_seconds(path, event, "start"), _seconds(path, event, "duration"), stage))
    if not rows:
        epoch_s = _seconds(path, root, "epochlength") if root.findtext("epochlength") else EPOCH_S
        for epoch, element in enumerate(root.iter("sleepstage")):
            rows.append((epoch * epoch_s, epoch_s, (element.text or "").strip()))
    # The format defines its numbers, so there is nothing to ask.
    codes = resolve_coding(path, (stage for *_, stage in rows), coding or CODINGS["rk"])
    return [Span(onset_s, duration_s, codes[stage]) for onset_s, duration_s, stage in rows]


def _parse(path: Path) -> ElementTree.Element:
    # An editor that changes the encoding leaves the declaration as it was.
    text = re.sub(r"^<\?xml[^>]*>", "", decode_text(path.read_bytes()).strip("\0\x1a \t\r\n"))
    if "<!ENTITY" in text:
        raise StreamsleepError(f"{path} defines XML entities, which are not read. Remove them.")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise StreamsleepError(f"{path} is damaged XML ({error}). Copy or export it again.") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].casefold()
    return root


def _seconds(path: Path, parent: ElementTree.Element, tag: str) -> float:
    text = parent.findtext(tag, "").strip()
    try:
        seconds = float(text.replace(",", "."))
    except ValueError:
        seconds = math.nan
    if not math.isfinite(seconds):
        raise StreamsleepError(f"{path} has {text[:40]!r} as a stage's {tag}. Give seconds there.")
    return seconds
