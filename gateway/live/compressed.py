"""The layout of a stream of compressed measurements, and of the samples that they stand for."""

from dataclasses import dataclass

from schemas.errors import invalid
from schemas.streams import Channel, Stream

#: `biosignals.compressed.N`, which cannot be imported here without scipy.
SAMPLES_PER_ROW = 512
_MEASUREMENT_COUNTS = (256, 128, 64, 32)


@dataclass(frozen=True)
class Compression:
    #: Of each input, in each row. A row is timed by the last of its samples.
    measurements: int
    inputs: tuple[Channel, ...]
    rate_hz: float

    @classmethod
    def of(cls, stream: Stream, source: str) -> "Compression":
        """Its channels are LABEL.m1 to LABEL.mM, for each input in turn."""
        numbers = [label.rpartition(".m")[2] for label in stream.labels]
        if stream.rate_hz and all(channel.type == "compressed" for channel in stream.channels):
            for m in _MEASUREMENT_COUNTS:
                if numbers == [str(number + 1) for number in range(m)] * (len(numbers) // m):
                    inputs = tuple(
                        Channel(label=first.label.rpartition(".m")[0] or "input", unit=first.unit)
                        for first in stream.channels[::m]
                    )
                    return cls(m, inputs, stream.rate_hz * SAMPLES_PER_ROW)
        raise invalid("stream", source, "only a stream of compressed measurements can be reconstructed")

    def stream(self, places: list[int]) -> Stream:
        """Of these inputs' samples."""
        channels = tuple(self.inputs[place] for place in places)
        return Stream.model_construct(rate_hz=self.rate_hz, channels=channels, dtype="float64", bits=None)

    @property
    def labels(self) -> list[str]:
        return [channel.label for channel in self.inputs]
