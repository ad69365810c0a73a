"""Lazy imports of optional libraries."""

import importlib
from types import ModuleType

from schemas.errors import Unavailable


def require(module: str, extra: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        advice = f'In the bodybus source folder, run: pip install ".[{extra}]"'
        raise Unavailable(f"{module} cannot be imported ({error}). {advice}") from None
