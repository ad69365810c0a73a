"""A subject: a person, by pseudonym."""

from typing import Literal, Self

from pydantic import ConfigDict, Field, model_validator

from schemas.base import Label, Model, Name


class SubjectSpec(Model):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"name": "s01", "age_years": 31, "sex": "female"}]}
    )

    name: Name
    label: Label | None = None
    age_years: float | None = Field(None, ge=0, le=130)
    sex: Literal["female", "male", "other"] | None = None
    resting_bpm: float | None = Field(None, ge=20, le=200)
    max_bpm: float | None = Field(None, ge=60, le=260)

    @model_validator(mode="after")
    def _rests_below_the_maximum(self) -> Self:
        if self.resting_bpm and self.max_bpm and self.resting_bpm >= self.max_bpm:
            raise ValueError("resting_bpm must be below max_bpm")
        return self
