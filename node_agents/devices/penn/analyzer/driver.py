"""The analyzer's driver."""

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from node_agents.devices.penn.analyzer import codec
from node_agents.devices.penn.analyzer.settings import CHANNELS, AnalyzerSettings, Input
from node_agents.devices.penn.channels import filled
from node_agents.devices.penn.frames import Framing
from node_agents.devices.penn.host.driver import NodeDriver
from node_agents.devices.penn.protocol import CLOCK_WRAP_US, NodeClass, ahead
from node_agents.driver import Connection
from schemas.streams import Stream


class AnalyzerDriver(NodeDriver[AnalyzerSettings]):
    node_class = NodeClass.ANALYZER

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self._scales: list[float] = []

    async def configure(self, settings: AnalyzerSettings) -> AnalyzerSettings:
        words = codec.encode(settings)
        await self.apply(words, [codec.framing(settings)], "sample_rate_hz", settings.sample_rate_hz)
        self._scales = codec.microvolts_per_count(settings)
        channels = filled(settings.channels, CHANNELS, Input())
        return settings.model_copy(
            update={"channels": channels, "threshold_sigma": codec.decode(words).threshold_sigma}
        )

    def streams(self, settings: AnalyzerSettings) -> dict[str, Stream]:
        return {codec.framing(settings).stream: codec.stream(settings)}

    def emit(self, framing: Framing, counts: NDArray[Any], age_s: float) -> None:
        if framing.regular:
            super().emit(framing, counts, age_s)
            return
        now_us = self.session.clock.estimate_us(time.monotonic())
        rows, ages_s = [], []
        for clock_us, channel, amplitude, cluster in counts.tolist():
            if not 1 <= channel <= len(self._scales):
                self.sink.garbage(f"a spike on channel {channel}, which is not sampled")
                continue
            rows.append((channel, amplitude * self._scales[channel - 1], cluster))
            ages_s.append(max(age_s, ahead(now_us, clock_us, CLOCK_WRAP_US) / 1e6))
        if rows:
            self.sink.irregular(framing.stream, np.array(rows, np.float32), ages_s)
