"""The formats in which a scored night can be written."""

from enum import StrEnum


class Format(StrEnum):
    csv = "csv"
    edf = "edf"
    bdf = "bdf"
    bids = "bids"
    yasa = "yasa"


FORMAT_METAVAR = "|".join(Format)
