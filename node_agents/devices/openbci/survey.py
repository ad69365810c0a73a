"""Measuring electrodes on a board, and choosing its reference and bias."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from biosignals.impedance import GOOD_BELOW_OHMS, best_electrodes
from node_agents.devices.openbci.actions import CytonMeasure, Measure, WedaqMeasure
from node_agents.devices.openbci.board import Board
from node_agents.devices.openbci.commands import CYTON_TONE_HZ
from node_agents.devices.openbci.decoder import Samples
from node_agents.devices.openbci.impedance import Capture, report
from node_agents.devices.openbci.settings import ChannelSettings, Settings
from schemas.base import Json
from schemas.errors import Conflict, NoAnswer

_IN_BAND_RATE_HZ, _LEAST_OUT_OF_BAND_RATE_HZ = 250, 1000
# The electrodes charge when the current comes on.
_SETTLE_S = 0.1
_GRACE_S = 8.0
_BIAS_DRIVES = ("bias-drive-p", "bias-drive-n")


class Collector:
    """Gathers a stretch of samples, after passing over the first `skip`."""

    def __init__(self, rate_hz: float, duration_s: float, skip: int = 0) -> None:
        self._blocks: list[Samples] = []
        self._duration_s, self._skip, self._missing = duration_s, skip, round(rate_hz * duration_s)
        self._full = asyncio.Event()

    def add(self, samples: Samples | None) -> None:
        if samples is None or self._full.is_set():
            return
        if self._skip > 0:
            self._skip -= len(samples.counts)
            return
        self._blocks.append(samples)
        self._missing -= len(samples.counts)
        if self._missing <= 0:
            self._full.set()

    async def blocks(self) -> list[Samples]:
        with suppress(TimeoutError):
            async with asyncio.timeout(self._duration_s + _GRACE_S):
                await self._full.wait()
            return self._blocks
        raise NoAnswer(f"{self._duration_s:g} s of samples did not arrive: {self._missing} are missing")


async def measure(
    board: Board, settings: Settings, asked: CytonMeasure | WedaqMeasure, garbage: Callable[[str], None]
) -> Json:
    """On a stopped board, which is left in need of its settings."""
    channels = _sensing(board, settings)
    if not channels:
        raise Conflict('there is no electrode to measure: no channel is enabled with input = "normal"')
    if board.firmware == "wedaq":
        in_band = asked.band == "in-band"
        rate_hz = _IN_BAND_RATE_HZ if in_band else max(settings.sample_rate_hz, _LEAST_OUT_OF_BAND_RATE_HZ)
        tone_hz, side = rate_hz / 4, "p"
    else:
        rate_hz, tone_hz, side = await board.restore_tone(), CYTON_TONE_HZ, "n"
    await board.set_rate(rate_hz)
    amplifiers = settings.model_copy(update={"test_signal": "off"}).amplifiers()
    await board.set_channels(
        [replace(a, lead_off=side if number in channels else "off") for number, a in enumerate(amplifiers, 1)]
    )
    link, averaged = board.link, board.link.averaged(board.channel_count)
    await link.route(settings)
    decoder = link.decoder(board.channel_count, garbage)
    collector = Collector(rate_hz / averaged, asked.duration_s, round(_SETTLE_S * rate_hz / averaged))
    link.receiver = lambda data: collector.add(decoder.feed(data))
    try:
        await link.start()
        blocks = await collector.blocks()
    finally:
        link.receiver = None
        await link.stop()
    capture = Capture(blocks, decoder.modulus, rate_hz / averaged, tone_hz, averaged)
    return await asyncio.to_thread(report, capture, settings, channels, asked.electrode == "dry")


async def measure_live(board: Board, settings: Settings, asked: Measure, listeners: list[Collector]) -> Json:
    """From the samples that the driver gives to `listeners`. It sends nothing."""
    channels = [n for n in _sensing(board, settings) if settings.channels[str(n)].lead_off != "off"]
    if not channels or settings.test_signal != "off":
        raise Conflict(
            'no channel carries the tone: set lead_off = "p" on those to follow, and no test signal'
        )
    rate_hz = settings.sample_rate_hz
    collector = Collector(rate_hz, asked.duration_s)
    listeners.append(collector)
    try:
        capture = Capture(await collector.blocks(), 256, rate_hz, rate_hz / 4)
    finally:
        listeners.remove(collector)
    return await asyncio.to_thread(report, capture, settings, channels, asked.electrode == "dry")


async def reroute(
    board: Board, settings: Settings, asked: WedaqMeasure, garbage: Callable[[str], None]
) -> Json:
    """Measure with any earlier choice undone. The result's `config` routes the new one."""
    patch: dict[str, Json] = {key: undo for key, c in settings.channels.items() if (undo := _undoing(c))}
    channels = {key: c.model_copy(update=patch.get(key)) for key, c in settings.channels.items()}
    result = await measure(board, settings.model_copy(update={"channels": channels}), asked, garbage)
    best = best_electrodes({row["channel"]: row["ohms"] for row in result["channels"]})
    if len(best) < 2:
        raise Conflict(
            f"rerouting takes two electrodes under {GOOD_BELOW_OHMS / 1e6:g} MΩ, and there are {len(best)}"
        )
    reference, bias = best
    patch.setdefault(str(reference), {}).update(srb2=True, lead_off="off")
    patch.setdefault(str(bias), {}).update(input="bias-drive-p", bias=False, lead_off="off")
    return {**result, "reference": reference, "bias": bias, "config": {"srb1": True, "channels": patch}}


def _undoing(channel: ChannelSettings) -> Json:
    undo: Json = {"srb2": False} if channel.srb2 else {}
    return {**undo, "input": "normal", "bias": True} if channel.input in _BIAS_DRIVES else undo


def _sensing(board: Board, settings: Settings) -> list[int]:
    """The channels that read an electrode of their own. On a weDAQ, one on SRB2 is the reference."""
    return [
        int(key)
        for key, c in settings.channels.items()
        if c.enabled and c.input == "normal" and not (c.srb2 and board.firmware == "wedaq")
    ]
