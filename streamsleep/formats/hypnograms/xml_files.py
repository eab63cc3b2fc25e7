"""Hypnograms in XML: those of the NSRR, Compumedics Profusion, Wonambi, and Philips Alice and Sleepware (RML)."""

import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from streamsleep.errors import StreamsleepError
from streamsleep.formats.clock_times import moments
from streamsleep.formats.hypnograms.spans import Context, Spans, no_stages
from streamsleep.formats.hypnograms.vocabulary import CODINGS, UNSCORED, resolve_coding, word_code
from streamsleep.formats.limits import MAX_HYPNOGRAM_ITEMS, check_hypnogram_count
from streamsleep.formats.text import text_blocks
from streamsleep.stages import EPOCH_S

log = logging.getLogger(__name__)

_Row = tuple[float, float, str]
"""Onset, length and stage."""

_STARTS = ("dataset/start_time", ".//recordingstart", ".//clocktime")


def read_xml_spans(path: Path, context: Context) -> Spans:
    root = _parse(path)
    rows = [*_nsrr(path, root)] or [*_profusion(path, root, context)] or _wonambi(path, root) or [*_rml(path, root)]
    if not rows:
        raise no_stages(path)
    onsets_s, lengths_s, stages = zip(*rows, strict=True)
    # The formats define their numbers, so there is nothing to ask.
    code_of = resolve_coding(path, stages, context.coding or CODINGS["rk"])
    clock = next(filter(None, (moments(root.findtext(place, "").strip()) for place in _STARTS)), [])
    return Spans(np.array(onsets_s), np.array(lengths_s), np.array([code_of[s] for s in stages], np.int8), clock)


def _nsrr(path: Path, root: Element) -> Iterator[_Row]:
    for event in root.iter("scoredevent"):
        if event.findtext("eventtype", "").strip().casefold().startswith("stages"):
            stage = event.findtext("eventconcept", "").partition("|")[0].strip()
            yield _seconds(path, event, "start"), _seconds(path, event, "duration"), stage


def _profusion(path: Path, root: Element, context: Context) -> Iterator[_Row]:
    epoch_s = _seconds(path, root, "epochlength") if root.findtext("epochlength") else context.stage_seconds or EPOCH_S
    for epoch, element in enumerate(root.iter("sleepstage")):
        yield epoch * epoch_s, epoch_s, (element.text or "").strip()


def _wonambi(path: Path, root: Element) -> list[_Row]:
    """Every rater has all the epochs, as `Unknown` until they are scored. The first who scored most is read."""

    def scored(rater: Element) -> int:
        return sum(word_code(stage.text or "") != UNSCORED for stage in rater.iterfind("stages/epoch/stage"))

    raters = [rater for rater in root.iter("rater") if scored(rater)]
    if not raters:
        return []
    rater = max(raters, key=scored)
    if len(raters) > 1:
        log.warning("%s has the stages of %d raters; reading those of %.40r", path, len(raters), rater.get("name"))
    rows = []
    for epoch in rater.iterfind("stages/epoch"):
        onset_s, end_s = _seconds(path, epoch, "epoch_start"), _seconds(path, epoch, "epoch_end")
        rows.append((onset_s, end_s - onset_s, epoch.findtext("stage", "").strip()))
    return rows


def _rml(path: Path, root: Element) -> Iterator[_Row]:
    """A list of changes. The scorer's stages stand beside the machine's."""
    staging = root.find(".//userstaging")
    for stage in () if staging is None else staging.iter("stage"):
        yield _seconds(path, stage, "Start"), math.nan, stage.get("Type", "")


def _parse(path: Path) -> Element:
    parser, count, tail = ElementTree.XMLParser(), 0, None
    try:
        for text in text_blocks(path):
            count += text.count("<") + text.count("=")
            check_hypnogram_count(path, count, MAX_HYPNOGRAM_ITEMS, "tags")
            if "<!ENTITY" in (tail or "") + text:
                raise StreamsleepError(f"{path} defines XML entities, which are not read. Remove them.")
            if tail is None:  # An editor that changes the encoding leaves the declaration as it was.
                text = re.sub(r"^[\s\ufeff]*<\?xml[^>]*>", "", text)
            parser.feed(text.rstrip("\0\x1a"))
            tail = text[-8:]
        root: Element = parser.close()
    except ElementTree.ParseError as error:
        raise StreamsleepError(f"{path} is damaged XML ({error}). Copy or export it again.") from error
    tags: dict[str, str] = {}
    for element in root.iter():
        element.tag = tags.setdefault(element.tag, element.tag.rpartition("}")[2].casefold())
    return root


def _seconds(path: Path, parent: Element, name: str) -> float:
    text = (parent.get(name) or parent.findtext(name, "")).strip()
    try:
        seconds = float(text.replace(",", "."))
    except ValueError:
        seconds = math.nan
    if not abs(seconds) < 1e20:
        raise StreamsleepError(f"{path} has {text[:40]!r} as a stage's {name}. Give seconds there.")
    return seconds
