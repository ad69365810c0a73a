"""Units, in the spellings that files use."""

import re
import unicodedata

SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "\u03bcs", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
}
#: What a file says when it has no calibration, so that the user's unit takes its place.
UNCALIBRATED = ("", "count", "counts", "a.u.", "au", "adu", "n/a", "none", "unknown")
_OTHER_UNITS = (
    "g",
    "mg",
    "m/s2",
    "m/s^2",
    "m/s²",
    "bpm",
    "hz",
    "%",
    "°c",
    "degc",
    "mmhg",
    "count",
    "counts",
    "a.u.",
)
_BRACKETED = re.compile(r"(.+?)[ _]*([\[(])([^\[\]()]+)[\])]")
_SUFFIXED = re.compile(r".+[ _/]([^ _/]+)")
_MICROVOLTS = {"nV": 1e-3, "uV": 1.0, "mV": 1e3, "V": 1e6}
_SPELLINGS = {
    spelling: symbol
    for symbol, word in {"nV": "nanovolt", "uV": "microvolt", "mV": "millivolt", "V": "volt"}.items()
    for spelling in (symbol.lower(), word, word + "s")
}


def plain_unit(unit: str) -> str:
    """A voltage as nV, uV, mV or V. Any other unit stays as it is."""
    folded = unicodedata.normalize("NFKC", unit).strip().lower().replace("\u03bc", "u")
    return _SPELLINGS.get(folded, unit.strip())


def microvolts_per(unit: str) -> float | None:
    """None for a unit that is not a voltage."""
    return _MICROVOLTS.get(plain_unit(unit))


def split_unit(title: str) -> tuple[str, str]:
    """A column's label and unit: "ECG (mV)" is ECG in mV, and "ecg_mv" is ecg_mv in mV."""
    if (found := _BRACKETED.fullmatch(title)) and (found[2] == "[" or _is_unit(found[3].strip())):
        return found[1], found[3].strip()
    if (found := _SUFFIXED.fullmatch(title)) and found[1].lower() in SECONDS:
        return title, found[1].lower()
    # A lone V is more often the name of a lead than a unit.
    if found and microvolts_per(found[1]) and (found[1] not in "vV" or "_" in title):
        return title, plain_unit(found[1])
    return title, plain_unit(title) if title not in "vV" and microvolts_per(title) else ""


def _is_unit(text: str) -> bool:
    return bool(microvolts_per(text)) or text.lower() in SECONDS or text.lower() in _OTHER_UNITS
