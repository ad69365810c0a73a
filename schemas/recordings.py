"""What a user sends to start a recording, and to mark it."""

from typing import Self

from pydantic import ConfigDict, Field, model_validator

from schemas.base import Label, Model, Name
from schemas.bounds import MAX_SUBJECTS


class RecordingSpec(Model):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"name": "ride-1", "subjects": ["s01", "s02"]}]}
    )

    name: Name
    label: Label | None = None
    subjects: tuple[Name, ...] | None = Field(
        None, min_length=1, max_length=MAX_SUBJECTS, description="Else all"
    )


class MarkerSpec(Model):
    """Stamped when it arrives, unless it gives `time_s` or `age_s`."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"label": "sprint"}]})

    label: Label
    subject: Name | None = Field(None, description="Else all of the recording's subjects")
    time_s: float | None = Field(None, ge=0, le=1e9, description="Seconds from the recording's start")
    age_s: float | None = Field(None, ge=0, le=1e9, description="How long ago it happened")
    duration_s: float = Field(0, ge=0, le=1e9)

    @model_validator(mode="after")
    def _has_one_time(self) -> Self:
        if self.time_s is not None and self.age_s is not None:
            raise ValueError("takes time_s or age_s, not both")
        return self


class PhaseSpec(Model):
    """It lasts until the next."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"label": "warm-up", "cue": "Pedal gently"}]})

    label: Label
    subject: Name | None = Field(None, description="Else all of the recording's subjects")
    cue: str | None = Field(None, max_length=1000, description="The instruction that the subject is shown")
