"""`emulate.options` of both kinds."""

from typing import Annotated

from pydantic import Field

from node_agents.emulation.base import Setup
from schemas.base import Model
from schemas.devices import ChannelKey
from schemas.errors import invalid, validate


class Options(Model):
    daisy: bool = Field(False, description="A Cyton has 16 channels, as a weDAQ always does")
    dongle: bool = Field(False, description="A Cyton is behind its serial dongle, on a pseudo-terminal")
    ignores_rate: bool = Field(False, description="It reports success for a new rate, and keeps the old")
    ring_lag: bool = Field(False, description="The shield keeps the newest packet back until the next one")
    electrode_ohms: dict[ChannelKey, Annotated[float, Field(ge=0, le=1e10)]] = Field(
        default_factory=dict, description="By channel: the modelled electrode's impedance at 50 Hz"
    )
    announce: bool | None = Field(None, description="Answer mDNS and SSDP; by default only beyond loopback")
    no_reply_s: float = Field(2, gt=0, le=3, description="The wait before a 502")
    reboot_s: float = Field(0.5, ge=0, le=60, description="How long the shield is away after a reset")

    def channel_count(self, kind: str) -> int:
        return 16 if self.daisy or kind == "wedaq" else 8


def options_of(setup: Setup) -> Options:
    options = validate(Options, setup.emulation.options, "emulate.options")
    if options.dongle and setup.kind == "wedaq":
        raise invalid("emulate.options.dongle", True, "only a cyton has a dongle")
    count = options.channel_count(setup.kind)
    for key in options.electrode_ohms:
        if int(key) > count:
            raise invalid(f"emulate.options.electrode_ohms.{key}", None, f"the channels are 1 to {count}")
    return options
