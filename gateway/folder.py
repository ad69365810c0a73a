"""The data folder, which one gateway uses at a time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from schemas.errors import Conflict, Unavailable

STATE_FILE = "gateway.sqlite"


@contextlib.contextmanager
def locked_data_dir(data_dir: Path) -> Iterator[None]:
    """Held for as long as a gateway uses the folder."""
    lock = FileLock(data_dir / "gateway.lock", timeout=1)
    try:
        data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise Conflict(
            f"another gateway is using {data_dir}: stop it, or choose another --data-dir"
        ) from None
    except OSError as error:
        raise Unavailable(f"{data_dir} cannot be used as --data-dir: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()
