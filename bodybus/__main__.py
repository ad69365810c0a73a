"""`python -m bodybus`."""

import sys
from pathlib import Path

# Python put the working folder first, where a user's own `schemas.py` would hide ours.
if not sys.flags.safe_path and Path(sys.path[0]) != Path(__file__).parents[1]:
    del sys.path[0]

from bodybus.cli.main import main

main()
