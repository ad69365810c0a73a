"""What a test needs from the machine. Where it is missing the test skips, but in CI it fails."""

import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("BODYBUS_TEST_DATA", ROOT.parent / "shared" / "data"))


def missing(reason):
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def data(relative=""):
    """A path among the public reference recordings."""
    path = DATA / relative
    if not path.exists():
        missing(f"needs the reference recordings: set BODYBUS_TEST_DATA (looked for {path})")
    return path


def program(name):
    path = shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin:/sbin")
    if path is None:
        missing(f"needs the program {name}")
    return path


@cache
def _can_unshare():
    return subprocess.run([program("unshare"), "--net", "true"], capture_output=True).returncode == 0


def namespaces():
    program("ip")
    if not _can_unshare():
        missing("needs the right to make network namespaces")


def in_private_network(*command):
    """The command, wrapped to run in a new network namespace that has only loopback, with multicast."""
    namespaces()
    ip = program("ip")
    setup = f'{ip} link set lo up multicast on && {ip} route add 224.0.0.0/4 dev lo && exec "$@"'
    return [program("unshare"), "--net", "sh", "-c", setup, "sh", *map(str, command)]
