"""Find the stream and the channels that a user names, by label or by number from 1."""

import re
from collections.abc import Callable, Sequence

from biosignals.files.model import SignalFile, Stream
from schemas.errors import Invalid, invalid, one_of

_SIGNAL_KIND = re.compile(r"^(eeg|ecg|ekg|eog|emg|pol) ")


def choose_stream(opened: SignalFile, name: str | None, channels: Sequence[str] = ()) -> Stream:
    """With no name: the first signal that has the channels, regular ones before others."""
    names = [stream.name for stream in opened.streams]
    if name is not None:
        stream = opened.streams[_choose("--stream", name, names)]
        if not stream.is_signal:
            raise invalid("--stream", name, "holds text" if stream.texts else "holds no samples")
        return stream
    signals = sorted((s for s in opened.streams if s.is_signal), key=lambda stream: not stream.rate_hz)
    if not signals:
        hint = f", only {len(opened.markers)} markers" if opened.markers else ""
        raise Invalid(f"{opened.path.name} holds no signal{hint}")
    labelled = [channel for channel in channels if not channel.isdecimal()]
    for stream in signals:
        labels = [channel.label for channel in stream.channels]
        if all(_matches(channel, labels) for channel in labelled):
            return stream
    if len(signals) > 1:
        listed = "; ".join(f"{s.name}: {', '.join(c.label for c in s.channels)}" for s in signals)
        raise invalid("--channel", ", ".join(labelled), f"must lie in one stream. They are {listed}")
    return signals[0]


def choose_channels(stream: Stream, wanted: Sequence[str]) -> list[int]:
    """Columns of the stream's blocks."""
    labels = [channel.label for channel in stream.channels]
    columns = [_choose("--channel", name, labels) for name in wanted]
    for name, column in zip(wanted, columns, strict=True):
        if columns.count(column) > 1:
            raise invalid("--channel", name, "is given twice")
    return columns


def _choose(option: str, wanted: str, names: Sequence[str]) -> int:
    if wanted.isdecimal() and len(wanted) < 9 and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    found = _matches(wanted, names)
    if len(found) == 1:
        return found[0]
    if found:
        listed = ", ".join(f"{number + 1} ({names[number]})" for number in found)
        raise invalid(option, wanted, f"fits several. Give the number: {listed}")
    raise invalid(option, wanted, f"{one_of(names)}, or a number from 1 to {len(names)}")


def _matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The exact name, or else what people call it: fp1 is "Fp1." and "EEG Fp1-Ref" too."""
    spellings: tuple[Callable[[str], str], ...] = (str, str.casefold, _site)
    for spell in spellings:
        if found := [number for number, name in enumerate(names) if spell(name) == spell(wanted)]:
            return found
    return []


def _site(label: str) -> str:
    bare = re.sub(r"\s*[\[(].*[\])]$", "", label.casefold().strip(". "))
    return _SIGNAL_KIND.sub("", bare).removesuffix("-ref")
