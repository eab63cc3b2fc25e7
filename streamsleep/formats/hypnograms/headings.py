"""What the heading of a hypnogram's column says that it holds, and in which unit."""

import re
from dataclasses import dataclass

IN_EPOCHS = -1.0
"""In place of a unit's seconds: an epoch is usually 30 s long, but need not be."""

_SECONDS_PER = {
    unit: seconds
    for units, seconds in {
        "ms msec millis milliseconds": 0.001,
        "s sec secs second seconds sek sekunden": 1.0,
        "min mins minute minutes minuten": 60.0,
        "h hr hrs hour hours": 3600.0,
        "epoch epochs epoche epochen page pages": IN_EPOCHS,
    }.items()
    for unit in units.split()
}
_OF = "(?:recording|epoch|stage|bout|run|segment|clock|absolute|relative|rel|local|utc|unix|date|time|timestamp)*"
# The first that matches holds. Of the stages, an earlier one is preferred: `stage_hum` stands beside `stage_ai`.
_ROLES = {
    name: re.compile(pattern)
    for name, pattern in {
        "onset": f"{_OF}(?:onset|start|begin|beginning|beginn|from|first|d[eé]but|elapsed|latency){_OF}|startzeit"
        "|time(?:from|since|elapsed).*",
        "end": f"{_OF}(?:end|stop|until|to|last|finish|ende|fin){_OF}",
        "offset": "offset",
        "length": f"{_OF}(?:duration|dur|length|len|dauer|dur[eé]e)|n|num|numberof|count|repeats?",
        "date": "date|datum",
        "time": f"{_OF}(?:time|timestamp|clock|t|zeit|uhrzeit|heure|temps|hora|timeofday)",
        "epoch": "(?:epoch|epoche|[eé]poque|page)(?:number|num|no|nr|index|idx|id)?",
        "experts stage": "stagehum",
        "stage": "(?:sleep)?stages?",
        "staging": ".*stag(?:e|ing).*|hypno.*|stadium|stade.*|schlaf(?:stadium|phase)",
        "label": "(?:label|score|scoring|state|annotation|description|trialtype|event|[eé]v[eéè]nement|value|class)s?",
    }.items()
}
STAGE_ROLES = ("experts stage", "stage", "staging", "label")


@dataclass(frozen=True)
class Role:
    """`name` is a key of _ROLES, or empty. A heading such as `minutes` has a unit and no name."""

    name: str = ""
    unit_s: float | None = None


def role_of(heading: str) -> Role:
    """`Onset (s)`, `onset_s` and `onsetSeconds` all give an onset in seconds."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:80]).casefold()
    words = re.findall(r"[^\W_]+", re.sub(r"[(\[].*", "", spaced))
    bracketed = re.search(r"[(\[]\W*(\w+)\W*[)\]]", spaced)
    unit_s = _SECONDS_PER.get(bracketed[1]) if bracketed else None
    if words and words[-1] in _SECONDS_PER and _name("".join(words)) != "epoch":
        unit_s = _SECONDS_PER[words.pop()]
    return Role(_name("".join(word for word in words if word not in ("in", "sample", "samples"))), unit_s)


def _name(key: str) -> str:
    return next((name for name, pattern in _ROLES.items() if pattern.fullmatch(key)), "")
