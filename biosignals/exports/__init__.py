"""A recording as XDF, EDF+ or BDF+, BIDS or CSV, in flat memory. `export.Export` is the way in."""

from enum import StrEnum


class Format(StrEnum):
    XDF = "xdf"
    EDF = "edf"
    BIDS = "bids"
    CSV = "csv"
