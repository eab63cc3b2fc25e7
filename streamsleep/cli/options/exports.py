"""The formats in which a scored night can be written."""

from enum import StrEnum


class Format(StrEnum):
    csv = "csv"
    edf = "edf"
    bdf = "bdf"
    bids = "bids"
    yasa = "yasa"


class NightsFormat(StrEnum):
    """For stored nights, which have cues and come in groups."""

    csv = "csv"
    edf = "edf"
    bdf = "bdf"
    bids = "bids"
    yasa = "yasa"
    cues = "cues"
    summary = "summary"
    bids_dataset = "bids-dataset"


FORMAT_METAVAR = "|".join(Format)
