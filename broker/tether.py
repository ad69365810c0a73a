"""Runs a program that must not outlive its parent: `python -I -S tether.py PARENT_PID PROGRAM…`.

It is a script of its own, with no import but the standard library's, so that it starts quickly.
"""

import ctypes
import os
import signal
import subprocess
import sys
import threading

_PR_SET_PDEATHSIG = 1


def main(parent: int, command: list[str]) -> int:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
        if os.getppid() != parent:
            return 1
        os.execv(command[0], command)
    return watch(command)


def watch(command: list[str]) -> int:
    """Elsewhere the parent holds our standard input open, and its death closes it."""
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL)

    def end_with_parent() -> None:
        while os.read(0, 1):
            pass
        child.terminate()

    signal.signal(signal.SIGTERM, lambda number, frame: child.terminate())
    threading.Thread(target=end_with_parent, daemon=True).start()
    return child.wait()


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), sys.argv[2:]))
