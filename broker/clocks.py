"""This machine's steady clock, and a name for it."""

import hashlib
import secrets
from functools import cache
from pathlib import Path


@cache
def clock_id() -> str:
    """The same in two processes exactly when their monotonic clocks are known to be the same clock."""
    try:
        identity = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    except OSError:
        return secrets.token_hex(6)
    offsets = Path("/proc/self/timens_offsets")
    return hashlib.sha256(identity + (offsets.read_bytes() if offsets.exists() else b"")).hexdigest()[:12]
