"""What a file holds, as JSON data."""

from collections import Counter

from biosignals.files.model import SignalFile, Stream
from schemas.base import Json

_LISTED_LABELS = 100


def describe(opened: SignalFile) -> Json:
    labels = Counter(marker.label for marker in opened.markers)
    return {
        "format": opened.format,
        "streams": [_stream(stream, opened.format) for stream in opened.streams],
        "markers": {"count": len(opened.markers), "labels": dict(labels.most_common(_LISTED_LABELS))},
    }


def _stream(stream: Stream, file_format: str) -> Json:
    return {
        "name": stream.name,
        # XDF states a rate of 0 for irregular samples. Other files state none.
        "rate_hz": stream.rate_hz or (0.0 if file_format == "XDF" else None),
        "samples": stream.samples,
        "channels": [
            {"label": channel.label, "unit": channel.unit, "first": first}
            for channel, first in zip(stream.channels, stream.first(), strict=True)
        ],
    }
