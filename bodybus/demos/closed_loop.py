"""The closed-loop demo's manual trigger, and what each stimulator gave."""

import asyncio
import contextlib
from collections import Counter
from typing import TYPE_CHECKING

from schemas.errors import Conflict
from schemas.stimulation import Train

if TYPE_CHECKING:
    from bodybus.runtime.demo import Show

MANUAL = Train(amplitude_ua=200, width_us=100, pulses=10, rate_hz=50, channel=2)


async def play(show: "Show") -> None:
    outputs = show.gateway.outputs
    while show.session.running:
        await asyncio.sleep(0.4)
        # The gate refuses it while a lever press's train is running.
        with contextlib.suppress(Conflict):
            await outputs.trigger(await outputs.find("stim-3"), MANUAL)
            return


async def summarize(show: "Show") -> None:
    for device in show.gateway.outputs.all:
        log = show.gateway.routing.outcomes.log(device.name, 10_000)
        given = [
            each for each in log if each["outcome"] == "delivered" and each["time_ns"] > show.session.start_ns
        ]
        for cause, count in Counter(each["rule"] for each in given).items():
            trains = [each["train"] for each in given if each["rule"] == cause]
            rates = sorted({round(train["rate_hz"]) for train in trains})
            at = f"{rates[0]} to {rates[-1]}" if len(rates) > 1 else str(rates[0])
            show.console.print(
                f"{device.name}, {cause or 'manual trigger'}: {count} train(s), "
                f"{sum(train['pulses'] for train in trains)} pulses of {trains[0]['amplitude_ua']:.4g} µA "
                f"and {trains[0]['width_us']:g} µs at {at} Hz"
            )
