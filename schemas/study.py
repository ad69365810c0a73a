"""The study file. Each of its tables is also the body of the matching POST."""

import re
import tomllib
import unicodedata
from collections import Counter
from dataclasses import replace
from typing import Self

from pydantic import ConfigDict, Field, model_validator

from schemas import bounds
from schemas.base import Json, Label, Model, Name, is_name
from schemas.devices import DeviceSpec
from schemas.errors import FieldError, Invalid, invalid_fields, require_sendable, validate
from schemas.outlets import OutletSpec
from schemas.protocols import ProtocolSpec
from schemas.rules import FeatureSpec, RuleSpec
from schemas.subjects import SubjectSpec


class PresetSpec(Model):
    """Named settings, as a merge patch."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"name": "fast", "config": {"sample_rate_hz": 2000}}]}
    )

    name: Name
    config: Json


class Study(Model):
    name: Label = "study"
    subject: tuple[SubjectSpec, ...] = Field((), max_length=bounds.MAX_SUBJECTS)
    device: tuple[DeviceSpec, ...] = Field((), max_length=bounds.MAX_DEVICES)
    feature: tuple[FeatureSpec, ...] = Field((), max_length=bounds.MAX_FEATURES)
    rule: tuple[RuleSpec, ...] = Field((), max_length=bounds.MAX_RULES)
    protocol: tuple[ProtocolSpec, ...] = ()
    preset: tuple[PresetSpec, ...] = ()
    outlet: tuple[OutletSpec, ...] = ()

    @model_validator(mode="after")
    def _names_are_unique(self) -> Self:
        for table in ("subject", "device", "feature", "rule", "protocol", "preset", "outlet"):
            for name, uses in Counter(entry.name for entry in getattr(self, table)).items():
                if uses > 1:
                    raise ValueError(f'{table} name = "{name}": is used {uses} times, and must be unique')
        return self


def parse_study(text: str) -> Study:
    try:
        tables = tomllib.loads(re.sub("\r\n?", "\n", text))
    except (ValueError, RecursionError) as error:
        pasted = re.search("[\u00a0\u2018\u2019\u201c\u201d]", text)
        hint = (
            f". It has a {unicodedata.name(pasted[0]).lower()}, as pasted text often does" if pasted else ""
        )
        raise Invalid(f"not valid TOML: {error}{hint}") from None
    require_sendable(tables)
    for table, entries in tables.items():
        if table in Study.model_fields and table != "name" and isinstance(entries, dict):
            raise Invalid(f"[{table}] must be written [[{table}]], once for each")
    try:
        return validate(Study, tables)
    except Invalid as problem:
        raise invalid_fields([_by_name(error, tables) for error in problem.errors]) from None


def _by_name(error: FieldError, tables: Json) -> FieldError:
    """`device.chest-1.kind` is easier to find than `device.0.kind`. A nameless table counts from 1."""
    table, number, *rest = (*error.field.split("."), "")
    if not number.isdecimal() or not isinstance(tables.get(table), list):
        return error
    entry = tables[table][int(number)]
    name = entry["name"] if isinstance(entry, dict) and is_name(entry.get("name")) else str(int(number) + 1)
    return replace(error, field=".".join([table, name, *rest[:-1]]))
