"""The `bodybus` command, run as a user runs it."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import httpx

from tests.support.waiting import wait_for

BODYBUS = str(Path(sys.executable).with_name("bodybus"))
ENVIRONMENT = {key: value for key, value in os.environ.items() if not key.startswith("BODYBUS_")} | {
    "COLUMNS": "160"
}


def bodybus(*arguments, cwd=None, timeout=90, env=None):
    command = [BODYBUS, *map(str, arguments)]
    environment = ENVIRONMENT | (env or {})
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=timeout)


class Process:
    """Its output goes to `log`. `prefix` runs it through another command, such as `ip netns exec NAME`."""

    def __init__(self, log, *arguments, prefix=(), program=BODYBUS, cwd=None, env=None):
        self.log, self._cwd, self._env = Path(log), cwd, ENVIRONMENT | (env or {})
        self._command = [*map(str, prefix), str(program), *map(str, arguments)]
        self.start()

    def start(self):
        with self.log.open("ab") as log:
            self.popen = subprocess.Popen(
                self._command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd=self._cwd, env=self._env
            )

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    def says(self, pattern, timeout_s=60):
        """Wait for the pattern in its output, and give the match."""

        def found():
            ended = self.popen.poll() is not None
            match = re.search(pattern, self.output)
            assert match or not ended, f"it ended without saying {pattern}:\n{self.output}"
            return match

        return wait_for(found, timeout_s, pattern)

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def stop(self, number=signal.SIGTERM):
        """Its exit status."""
        self.popen.send_signal(number)
        try:
            return self.popen.wait(30)
        finally:
            self.kill()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.stop()


def api_at(url, **options):
    return httpx.Client(base_url=f"{url}/api/v1", timeout=60, trust_env=False, **options)


def answer(api, path):
    """Its JSON; None while the gateway is away, or answers with an error."""
    with contextlib.suppress(httpx.TransportError):
        response = api.get(path)
        return response.json() if response.is_success else None
    return None


@contextlib.contextmanager
def up(folder, study=None, *options, command="up"):
    """Yields the process and a client for its API, once it is healthy."""
    arguments = ["--port", 0, "--broker-port", 0, "--data-dir", folder / "data", *options]
    if study is not None:
        (folder / "study.toml").write_text(study, encoding="utf-8")
        arguments.append(folder / "study.toml")
    (folder / f"{command}.log").unlink(missing_ok=True)
    with (
        Process(folder / f"{command}.log", command, *arguments) as process,
        api_at(process.says(r"http://[\d.]+:\d+")[0]) as api,
    ):
        wait_for(lambda: answer(api, "/health"))
        yield process, api
