"""The child's side of a job: arguments on standard input, framed pieces on standard output."""

import contextlib
import importlib
import json
import os
import signal
import struct
import sys
from collections.abc import Iterator
from pathlib import Path

from schemas.errors import Problem

HEAD = struct.Struct("<cQ")
PIECE, RESULT, FAILED = b"p", b"r", b"f"
_NICE = 10


def _give_way() -> None:
    """After the imports, so that a short job is still quick on a busy machine."""
    if hasattr(os, "nice"):
        os.nice(_NICE)
    # Linux shares the processor out by session first, and a job has a session of its own.
    with contextlib.suppress(OSError):
        if sys.platform == "linux" and os.getsid(0) == os.getpid():
            Path("/proc/self/autogroup").write_text(str(_NICE))


def main(job: str) -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # So that a job which is cut short still removes its temporary files.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(1))
    output, sys.stdout = sys.stdout.buffer, sys.stderr

    def send(kind: bytes, piece: bytes) -> None:
        output.write(HEAD.pack(kind, len(piece)) + piece)
        output.flush()

    module, function = job.split(":")
    try:
        work = getattr(importlib.import_module(module), function)
        _give_way()
        result = work(*json.loads(sys.stdin.buffer.readline()))
        if isinstance(result, Iterator):
            for piece in result:
                send(PIECE, piece)
            send(RESULT, b"")
        else:
            send(RESULT, json.dumps(result).encode())
    except Problem as problem:
        send(FAILED, json.dumps(problem.plain()).encode())
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


if __name__ == "__main__":
    main(sys.argv[1])
