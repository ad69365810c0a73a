"""A protocol: the timed phases of a session."""

from typing import Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from schemas.base import Label, Model, Name

MAX_PHASES = 10_000
#: What a recording's phase is called while its protocol is not running. No figure counts this time.
BREAKS = PAUSED, FINISHED = "(paused)", "(finished)"


class TimedPhase(Model):
    label: Label
    for_s: float = Field(gt=0, le=86_400)
    cue: str | None = Field(None, max_length=1000, description="The instruction that the subject is shown")

    @field_validator("label")
    @classmethod
    def _is_not_a_break(cls, label: str) -> str:
        if label in BREAKS:
            raise ValueError("is kept for the time when a protocol is not running")
        return label


class Repeat(Model):
    repeat: int = Field(ge=1, le=1000)
    phases: tuple[TimedPhase, ...] = Field(min_length=1, max_length=100)


class ProtocolSpec(Model):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "name": "intervals",
                    "phases": [
                        {"label": "rest", "for_s": 60, "cue": "Sit still"},
                        {
                            "repeat": 4,
                            "phases": [{"label": "sprint", "for_s": 30}, {"label": "easy", "for_s": 90}],
                        },
                    ],
                }
            ]
        }
    )

    name: Name
    phases: tuple[TimedPhase | Repeat, ...] = Field(min_length=1, max_length=1000)

    @model_validator(mode="after")
    def _is_bounded(self) -> Self:
        count = sum(step.repeat * len(step.phases) if isinstance(step, Repeat) else 1 for step in self.phases)
        if count > MAX_PHASES:
            raise ValueError(f"has {count} phases with its repeats; the limit is {MAX_PHASES}")
        return self

    def unrolled(self) -> list[TimedPhase]:
        groups = (step.phases * step.repeat if isinstance(step, Repeat) else (step,) for step in self.phases)
        return [phase for group in groups for phase in group]


class RunTarget(Model):
    model_config = ConfigDict(json_schema_extra={"examples": [{}, {"subject": "s01"}]})

    subject: Name | None = Field(None, description="Else all of the recording's subjects")


class RunSpec(RunTarget):
    model_config = ConfigDict(json_schema_extra={"examples": [{"name": "intervals"}]})

    name: Name = Field(description="Of a protocol")
