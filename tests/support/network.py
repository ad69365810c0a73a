"""Test hosts on a switch of their own, and small disks.

Each namespace has no name, and is held only by a process that ends with ours. So two runs cannot collide,
nothing is left behind even after SIGKILL, and nothing is added to the machine's own network or mounts.
"""

import contextlib
import ctypes
import os
import subprocess
from pathlib import Path

import httpx

from tests.support import needs

_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


class Namespace:
    """`kind` is "net" or "mount". `prefix` runs a command inside, and kills it if we die."""

    def __init__(self, kind):
        needs.namespaces()
        holding = [needs.program("unshare"), f"--{kind}", "sh", "-c", "echo ready && exec cat"]
        self._holder = subprocess.Popen(holding, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self._holder.stdout.readline() == b"ready\n", f"no {kind} namespace could be made"
        self.pid = self._holder.pid
        self.prefix = [
            *(needs.program("nsenter"), f"--target={self.pid}", f"--{kind}"),
            *(needs.program("setpriv"), "--pdeathsig=KILL"),
        ]

    def run(self, program, *arguments, script=None):
        command = [*self.prefix, needs.program(program), *map(str, arguments)]
        done = subprocess.run(command, input=script, capture_output=True, text=True)
        assert done.returncode == 0, f"{program} {arguments}: {done.stderr}"
        return done.stdout

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._holder.kill()
        self._holder.communicate()


class Host(Namespace):
    def __init__(self, address):
        super().__init__("net")
        self.address = address

    @contextlib.contextmanager
    def entered(self):
        """Sockets that this thread opens meanwhile are the host's."""
        with Path("/proc/thread-self/ns/net").open() as home, Path(f"/proc/{self.pid}/ns/net").open() as away:
            _enter(away)
            try:
                yield
            finally:
                _enter(home)

    def api(self, port, **options):
        """A client for a gateway on the host's own loopback, which no cut affects."""
        url = f"http://127.0.0.1:{port}/api/v1"
        return httpx.Client(base_url=url, transport=_Inside(self), timeout=60, trust_env=False, **options)


class Network:
    """Hosts on one bridge. None has a route to anywhere else."""

    def __enter__(self):
        needs.program("nft")
        self.hosts = {}
        self._cuts = 0
        with contextlib.ExitStack() as stack:
            self._switch = stack.enter_context(Namespace("net"))
            self._switch.run("ip", "link", "add", "switch", "up", "type", "bridge")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error):
        self._stack.close()

    def add(self, name):
        number = len(self.hosts) + 1
        host = self.hosts[name] = self._stack.enter_context(Host(f"10.77.0.{number}"))
        cable = f"link add port{number} up master switch type veth peer name eth0 netns {host.pid}"
        self._switch.run("ip", *cable.split())
        setup = f"link set lo up\naddress add {host.address}/24 dev eth0\nlink set eth0 up\n"
        host.run("ip", "-batch", "-", script=setup)
        return host

    def cut(self, one, other):
        """Silently drop what two hosts send each other. Returns the function that mends it."""
        self._cuts += 1
        table, ends = f"ip cut{self._cuts}", (self.hosts[one], self.hosts[other])
        # On arrival, so that the sender gets no error, as with a radio that is out of range.
        for host, peer in (ends, ends[::-1]):
            chain = f"type filter hook input priority 0; ip saddr {peer.address} drop;"
            host.run("nft", "-f", "-", script=f"table {table} {{ chain arriving {{ {chain} }}; }}\n")

        def mend():
            for host in ends:
                host.run("nft", f"delete table {table}")

        return mend


@contextlib.contextmanager
def small_disk(folder, size_mb):
    """A tmpfs on `folder`, for commands run with the namespace's prefix. Yields that, and our way in."""
    folder.mkdir()
    with Namespace("mount") as namespace:
        namespace.run("mount", "-t", "tmpfs", "-o", f"size={size_mb}m", "tmpfs", folder)
        yield namespace, Path(f"/proc/{namespace.pid}/root{folder.resolve()}")


class _Inside(httpx.HTTPTransport):
    def __init__(self, host):
        super().__init__(limits=httpx.Limits(max_keepalive_connections=0))
        self._host = host

    def handle_request(self, request):
        with self._host.entered():
            return super().handle_request(request)


def _enter(namespace):
    if _libc.setns(namespace.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
