"""Base models and the small types that every other schema uses."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, StringConstraints

NAME_PATTERN = "[a-z0-9][a-z0-9_-]{0,62}"

Json = dict[str, Any]
Name = Annotated[str, StringConstraints(pattern=f"^{NAME_PATTERN}$")]
Label = Annotated[str, StringConstraints(min_length=1, max_length=256)]
# Strict, so that `true` or "100" is never taken for a current or a time.
Number = Annotated[float, Field(strict=True)]
Count = Annotated[int, Field(strict=True)]

_NAME = re.compile(NAME_PATTERN)


class Model(BaseModel):
    """What a user writes: an unknown key is a mistake."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def plain(self) -> Json:
        """The model as JSON data, without the keys that have no value."""
        return self.model_dump(mode="json", exclude_none=True, by_alias=True)

    def given(self) -> Json:
        """Only the keys that the user gave, so that a default is never mistaken for a choice."""
        return self.model_dump(mode="json", exclude_none=True, exclude_unset=True, by_alias=True)


class Report(Model):
    """What a peer writes: an unknown key comes from a newer release, and is ignored."""

    model_config = ConfigDict(extra="ignore")


def is_name(text: object) -> bool:
    """Whether the text is safe as a topic level and as a file name."""
    return isinstance(text, str) and _NAME.fullmatch(text) is not None


def merge_patch(target: Mapping[str, Any], patch: Mapping[str, Any]) -> Json:
    """Apply a JSON merge patch (RFC 7396): tables merge, and null removes a key."""
    merged = dict(target)
    for key, value in patch.items():
        if value is None:
            merged.pop(key, None)
        elif isinstance(value, Mapping):
            old = merged.get(key)
            merged[key] = merge_patch(old if isinstance(old, Mapping) else {}, value)
        else:
            merged[key] = value
    return merged
