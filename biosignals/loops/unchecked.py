"""Models on a firing's way to its output, without pydantic.

Firings are rare enough that pydantic's code has left the processor's caches by the next, so that each use
adds tens of microseconds to a loop. These values are our own; a peer's are always validated.
"""

from typing import Any, TypeVar

from schemas.base import Json, Model

M = TypeVar("M", bound=Model)
_SCALARS = (int, float, str)


def build(model: type[M], **every_field: Any) -> M:
    """What `model_construct` gives, which is slower still than validating."""
    made, assign = object.__new__(model), object.__setattr__
    assign(made, "__dict__", every_field)
    assign(made, "__pydantic_fields_set__", set(every_field))
    assign(made, "__pydantic_extra__", None)
    assign(made, "__pydantic_private__", None)
    return made


def plain(model: Model) -> Json:
    """As `Model.plain`, for one that holds only numbers, text and other such models."""
    return {
        key: value if isinstance(value, _SCALARS) else plain(value)
        for key, value in model.__dict__.items()
        if value is not None
    }
