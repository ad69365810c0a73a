"""An emulated analyzer."""

import asyncio
import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from node_agents.devices.penn.analyzer import codec
from node_agents.devices.penn.analyzer.settings import CHANNELS, AnalyzerSettings
from node_agents.devices.penn.frames import Framing
from node_agents.devices.penn.node.emulator import NodeEmulator, NodeOptions
from node_agents.devices.penn.protocol import NodeClass
from node_agents.emulation.base import Setup
from node_agents.emulation.body import make_source
from node_agents.emulation.pacer import Pacer
from schemas.emulation import Signal
from schemas.errors import validate

_INTERVAL_S = {"raw": 0.008, "spikes": 0.004, "features": 0.01, "compressed": 0.01}


class AnalyzerEmulator(NodeEmulator):
    node_class = NodeClass.ANALYZER

    def __init__(self, setup: Setup) -> None:
        options = validate(NodeOptions, setup.emulation.options, "emulate.options")
        self.settings = AnalyzerSettings()
        super().__init__(setup, options, codec.encode(self.settings))
        self.source = make_source(setup, CHANNELS, ("eeg",))

    async def prepare(self) -> None:
        await asyncio.to_thread(importlib.import_module, f"{__package__}.processing")

    def adopt(self, words: bytes) -> Sequence[Framing]:
        self.settings = codec.decode(words)
        return [codec.framing(self.settings)]

    def begin(self) -> None:
        from node_agents.devices.penn.analyzer import processing

        settings, mode = self.settings, self.settings.mode
        numbers = range(1, settings.channel_count + 1)
        # An electrode that nobody named is where its band says: among neurons, or on the cortex.
        placed: list[Signal] = [
            "spikes" if settings.band_hz(each)[1] >= 3000 or mode == "spikes" else "eeg" for each in numbers
        ]
        # A file is read once, by the constructor, where its faults can be reported.
        if self.setup.emulation.replay is None:
            self.source = make_source(self.setup, settings.channel_count, placed)
        self._front_end = processing.FrontEnd(settings)
        if mode == "features":
            self._features = processing.FeatureExtractor(settings)
        elif mode == "spikes":
            self._spikes = processing.SpikeFinder(settings)
        self._measure = processing.measure
        pacer = Pacer(
            settings.sample_rate_hz,
            self._take,
            drift_ppm=self.link.faults.drift_ppm,
            interval_s=_INTERVAL_S[mode],
            group={"raw": self.framings[0].samples, "compressed": codec.BLOCK}.get(mode, 1),
        )
        self.pacers = [pacer]
        pacer.start()

    def _take(self, index: int, count: int, first_s: float) -> None:
        mode, framing, rate_hz = self.settings.mode, self.framings[0], self.pacers[0].true_rate_hz
        counts = self._front_end.convert(self.source.read(first_s, count, rate_hz))
        last_s = first_s + (count - 1) / rate_hz
        if mode == "spikes":
            self._send_spikes(self._spikes.process(counts), first_s - index / rate_hz, last_s, rate_hz)
            return
        rows: NDArray[Any] = counts
        if mode == "features":
            rows = self._features.process(counts * self._front_end.scales)
        elif mode == "compressed":
            rows = self._measure(counts, self.settings.measurements)
        if len(rows):
            self.tap(framing.stream, rows)
            self.send(0, rows, last_s, framing.rate_hz)

    def _send_spikes(
        self, spikes: Sequence[tuple[float, int, int, int]], began_s: float, last_s: float, rate_hz: float
    ) -> None:
        if not spikes:
            return
        scales = self._front_end.scales
        seen = [(channel, height * scales[channel - 1], cluster) for _, channel, height, cluster in spikes]
        self.tap("spikes", np.array(seen, np.float32))
        records = np.array([(self.clock_us(began_s + at / rate_hz), *rest) for at, *rest in spikes], np.int64)
        self.send(0, records, last_s, np.inf)
