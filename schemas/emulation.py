"""What an emulated device plays, and the faults that it suffers."""

from typing import Literal

from pydantic import Field

from schemas.base import Json, Model
from schemas.bounds import MAX_CHANNELS

Signal = Literal[
    "ecg", "emg", "eeg", "eog", "eog-left", "eog-right", "spikes", "force", "lever", "sine", "clock", "flat"
]


class Faults(Model):
    loss: float = Field(0, ge=0, lt=1, description="Share of packets dropped, one at a time")
    burst_every_s: float | None = Field(None, ge=0.01, description="Everything is dropped this often…")
    burst_s: float = Field(0.2, gt=0, description="…for this long")
    delay_ms: float = Field(0, ge=0, le=10_000)
    jitter_ms: float = Field(0, ge=0, le=10_000, description="A further delay, from 0 to this")
    drift_ppm: float = Field(0, ge=-10_000, le=10_000, description="The sample clock runs this much fast")
    stray_per_s: float = Field(0, ge=0, le=1000, description="Runs of stray bytes on the wire")
    disconnect_every_s: float | None = Field(None, ge=0.1, description="The link goes down this often…")
    disconnect_s: float = Field(1, ge=0, description="…for this long")


class Stage(Model):
    """What the emulated person does for a while. The last stage goes on."""

    for_s: float = Field(gt=0)
    heart_bpm: float = Field(70, ge=25, le=230)
    effort: float = Field(0, ge=0, le=1, description="Strength of muscle contractions; 0 is rest")
    cadence_rpm: float = Field(60, ge=5, le=200, description="Contractions a minute, under effort")
    eyes_closed: bool = False
    tone_hz: float | None = Field(None, gt=0, le=200, description="An amplitude-modulated tone is heard")


class Emulation(Model):
    replay: str | None = Field(None, max_length=4096, description="A signal file, played in a loop")
    replay_rate_hz: float | None = Field(None, gt=0, description="For a file that does not state it")
    replay_unit: str | None = Field(None, description="For a file that does not state it")
    signals: tuple[Signal, ...] | None = Field(
        None, max_length=MAX_CHANNELS, description="By channel; the default follows each channel's type"
    )
    script: tuple[Stage, ...] = Field((), max_length=1000)
    seed: int = Field(0, ge=0)
    faults: Faults = Faults()
    options: Json = Field(default_factory=dict, description="Particular to the kind of device")
