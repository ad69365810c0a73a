"""Checking settings against the JSON Schema that a device gave."""

from collections.abc import Iterator
from typing import Any

from schemas.base import Json
from schemas.errors import FieldError, invalid_fields, one_of

_BOUNDS = {
    "minimum": "at least",
    "maximum": "at most",
    "exclusiveMinimum": "above",
    "exclusiveMaximum": "below",
    "type": "of type",
    "const": "exactly",
}


def check_settings(settings: Json, schema: Json) -> None:
    """Blocks while it first imports."""
    from jsonschema import Draft202012Validator
    from referencing import Registry

    try:
        # With a registry of its own, a reference in a device's schema is never fetched.
        found = list(Draft202012Validator(schema, registry=Registry()).iter_errors(settings))
    except Exception:
        return  # A faulty schema is the device's mistake, and the device still has the last word.
    if errors := {error.field: error for each in found for error in _worded(each)}:
        raise invalid_fields(list(errors.values()))


def _worded(error: Any) -> Iterator[FieldError]:
    path = [str(part) for part in error.absolute_path]
    if error.context:
        nearest = [each for each in error.context if each.validator != "type" or each.path] or error.context
        yield from _worded(nearest[0])
    elif error.validator == "additionalProperties" and "properties" in error.schema:
        known = error.schema["properties"]
        for key in error.instance.keys() - known.keys():
            yield FieldError(
                ".".join([*path, key]), error.instance[key], f"unknown key; the keys are {', '.join(known)}"
            )
    elif isinstance(error.schema, dict) and "enum" in error.schema:
        yield FieldError(".".join(path), error.instance, one_of(error.schema["enum"]))
    elif error.validator in _BOUNDS:
        yield FieldError(
            ".".join(path), error.instance, f"must be {_BOUNDS[error.validator]} {error.validator_value}"
        )
    else:
        yield FieldError(".".join(path), error.instance, error.message[-200:])
