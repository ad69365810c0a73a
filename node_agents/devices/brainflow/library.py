"""Loading BrainFlow."""

import sys
import warnings
from types import ModuleType

from schemas.extras import require


def load_brainflow() -> ModuleType:
    library = require("brainflow.board_shim", "brainflow")
    if sys.version_info < (3, 12):
        # There it finds its shared library through pkg_resources, which warns of its own retirement.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            require("pkg_resources", "brainflow")
    return library
