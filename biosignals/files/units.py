"""Units of voltage, in the spellings that files use."""

import unicodedata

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
