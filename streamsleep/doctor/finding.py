"""One line of the doctor's report."""

from dataclasses import dataclass
from enum import StrEnum


class Verdict(StrEnum):
    OK = "ok"
    WARNING = "warning"
    PROBLEM = "problem"


@dataclass(frozen=True)
class Finding:
    check: str
    verdict: Verdict
    detail: str
    advice: str = ""
    """Empty when all is well, or when the detail is an error that brings its own."""
    electrode: str = ""
    quality: str = ""
    """For a check of contact: whose it is, and the verdict as the scorer names it."""
