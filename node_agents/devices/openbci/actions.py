"""What the boards can do besides streaming, and the arguments of each."""

from typing import Literal

from pydantic import Field

from node_agents.devices.openbci.settings import WedaqSettings
from node_agents.driver import Action
from schemas.base import Model, Number

Mode = Literal["hdx", "spx", "dark"]
#: At 2 kHz, from Paul et al. 2023. Lower rates take a little less.
_WATTS = {"hdx": 0.447, "spx": 0.224, "dark": 0.171}
_BATTERY_VOLTS = 3.7


class Measure(Model):
    duration_s: Number = Field(2.0, ge=0.25, le=20, description="Longer is steadier")
    electrode: Literal["dry", "resistor"] = Field(
        "dry", description="What to assume of phase, and of the slope from the tone's frequency to 50 Hz"
    )


class CytonMeasure(Measure):
    band: Literal["in-band"] = Field("in-band", description="A Cyton's tone is always at 31.25 Hz")


class WedaqMeasure(Measure):
    band: Literal["in-band", "out-of-band"] = Field(
        "in-band", description="A tone at 62.5 Hz; or at a quarter of the sample rate, and 250 Hz or more"
    )


class SetMode(Model):
    mode: Mode = Field(description="hdx: both ways. spx: only sends. dark: only writes to the SD card")
    confirm: bool = Field(
        False, strict=True, description="Needed for spx and dark, which last until the board is switched off"
    )


def run_time_h(settings: WedaqSettings, mode: Mode = "hdx") -> float:
    return round(settings.battery_mah / 1000 * _BATTERY_VOLTS / _WATTS[mode], 2)


_IMPEDANCE = "Measure each electrode's impedance"
# A Cyton may have to be reset first, which takes its shield away for 7 s or more.
CYTON_ACTIONS = {"impedance": Action(_IMPEDANCE, CytonMeasure, pauses=True, timeout_s=70)}
WEDAQ_ACTIONS = {
    "impedance": Action(_IMPEDANCE, WedaqMeasure, pauses=True, timeout_s=40),
    "impedance-live": Action(
        "Read impedance from the running stream, on the channels that have lead_off on", Measure, timeout_s=30
    ),
    "reroute": Action(
        "Make the two best electrodes the reference and the bias", WedaqMeasure, pauses=True, timeout_s=40
    ),
    "mode": Action("Save power: stop taking commands (spx), or stop sending as well (dark)", SetMode),
}
