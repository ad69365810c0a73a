"""Pulse trains, what an output can do, and the limits that its gate holds."""

from typing import Annotated, Literal

from pydantic import Field

from schemas.base import Count, Model, Number, Report

Positive = Annotated[Number, Field(gt=0, le=1e9)]
SHANNON_DAMAGE_K = 1.85


class Train(Model):
    """A finite train. A trigger box uses only `code`."""

    amplitude_ua: Positive | None = None
    width_us: Positive | None = None
    pulses: Count = Field(1, ge=1, le=1_000_000)
    rate_hz: Annotated[Number, Field(ge=0.01, le=1e6)] | None = Field(
        None, description="Needed for several pulses"
    )
    channel: Count = Field(1, ge=1, le=1024)
    shape: Literal["biphasic", "monophasic"] = "biphasic"
    leading: Literal["cathodic", "anodic"] = "cathodic"
    gap_us: Number = Field(0, ge=0, le=1e9, description="Between the two phases")
    return_amplitude_ua: Positive | None = Field(
        None, description="Of the second phase; by default the first's"
    )
    return_width_us: Positive | None = Field(None, description="Of the second phase; by default the first's")
    code: Count = Field(1, ge=0, le=255, description="The byte that a trigger box is sent")

    @property
    def phases(self) -> list[tuple[float, float]]:
        """Amplitude in µA and width in µs of each phase of one pulse."""
        if self.amplitude_ua is None or self.width_us is None:
            return []
        first = (self.amplitude_ua, self.width_us)
        if self.shape == "monophasic":
            return [first]
        return [first, (self.return_amplitude_ua or first[0], self.return_width_us or first[1])]

    @property
    def pulse_us(self) -> float:
        return sum(width for _, width in self.phases) + (self.gap_us if len(self.phases) == 2 else 0)

    @property
    def duration_s(self) -> float:
        """From the first pulse's start to the last one's end."""
        return (self.pulses - 1) / (self.rate_hz or 1) + self.pulse_us / 1e6


class Output(Report):
    """What an output can do. The gate rounds a train to these steps, and checks the rounded values."""

    type: Literal["trigger", "current"]
    channels: int = Field(1, ge=1)
    max_amplitude_ua: float = Field(0, ge=0)
    amplitude_step_ua: float = Field(1, ge=1e-6)
    max_width_us: float = Field(0, ge=0, description="Of a phase, and of the gap between two")
    time_step_us: float = Field(1, ge=1e-6, description="Of widths, the gap and the pulse period")
    max_period_us: float = Field(1e9, gt=0)
    max_pulses: int = Field(1, ge=1)
    compliance_v: float = Field(0, ge=0)
    blocking_capacitor: bool = False


class Limits(Model):
    """Screening limits, summed over all rules and manual triggers. docs/gate.md gives their sources."""

    electrode: Literal["micro", "macro", "skin"] | None = None
    area_cm2: Annotated[Number, Field(ge=1e-9, le=1e4)] | None = None
    max_amplitude_ua: Positive | None = None
    max_width_us: Positive | None = None
    max_k: Number = Field(1.5, lt=SHANNON_DAMAGE_K, description="Shannon's k; macro")
    max_density_uc_cm2: Positive = Field(30, description="Charge density of a phase; macro")
    max_charge_nc: Positive = Field(4, description="Charge of a phase; micro")
    max_rms_ma_cm2: Positive = Field(2, description="Current density; skin")
    max_net_na: Positive = Field(100, description="Net direct current")
    allow_monophasic: bool = Field(False, description="Only where the device has a blocking capacitor")
    min_impedance_ohm: Positive = 100
    max_rate_hz: Positive = Field(500, description="Pulses a second within a train")
    max_train_s: Positive = Field(2, le=60)
    max_per_s: Annotated[Number, Field(ge=0.001, le=10_000)] = Field(
        10, description="Trains or triggers a second"
    )
    max_duty: Number = Field(0.75, gt=0, le=1, description="Share of any 10 s spent in trains")
    max_total_uc: Positive = Field(10_000, description="Charge of one arming")
    max_arm_s: Positive = Field(14_400, le=86_400)
    blank_ms: Annotated[Number, Field(ge=0, le=60_000)] | None = Field(
        None,
        description="Detectors stay blanked this long after a train: 50 for a stimulator, 0 for a trigger",
    )
