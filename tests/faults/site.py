"""Real processes on test hosts, which record numbered boards."""

import contextlib
import json
import socket
import sys
import time
from dataclasses import asdict, dataclass

import psutil

from biosignals.recording.csv import stream_csv
from tests.faults import oracle
from tests.faults.numbered import Board, times_in
from tests.support import needs
from tests.support.brokers import mosquitto_command
from tests.support.network import Network
from tests.support.processes import Process, answer
from tests.support.waiting import wait_for

MQTT_PORT, HTTP_PORT = 1883, 8000
PATIENCE_S = 150
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


@dataclass
class Checked:
    """One board's stream, once it has passed the oracle."""

    board: Board
    rows: oracle.Rows
    holes: list
    report: dict

    @property
    def time_errors_ms(self):
        return (self.rows.times_s - times_in(self.rows.counts)) * 1000


class Site:
    """Each part runs on the host of its own name. All share one data folder, for its credentials."""

    def __init__(self, folder, boards):
        self.folder, self.boards, self.data = folder, boards, folder / "data"
        self.parts = {}
        self._stack = contextlib.ExitStack()

    def __enter__(self):
        with self._stack as stack:
            self.network = stack.enter_context(Network())
            self.keeper = stack.enter_context(oracle.SpoolKeeper(self.data / "spools", self.folder / "kept"))
            self.api = stack.enter_context(self.host("gateway").api(HTTP_PORT))
            stack.callback(lambda: self.kill(*reversed(self.parts)))
            tables = json.dumps([asdict(board) for board in self.boards])
            arguments = ("-m", "tests.faults.boards", self.host("boards").address, self.folder, tables)
            self.start("boards", *arguments, program=sys.executable, cwd=needs.ROOT)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error):
        self._stack.close()

    def host(self, name):
        return self.network.hosts.get(name) or self.network.add(name)

    def url(self, name):
        return f"mqtt://{self.host(name).address}:{MQTT_PORT}"

    def start(self, name, *arguments, host=None, prefix=(), **options):
        prefix = [*prefix, *self.host(host or name).prefix]
        log = self.folder / f"{name}.log"
        self.parts[name] = Process(log, *arguments, prefix=prefix, env=_ONE_THREAD, **options)

    def start_broker(self, kind):
        address = self.host("broker").address
        if kind == "mosquitto":
            program, *arguments = mosquitto_command(self.folder / "mosquitto", MQTT_PORT, address)
            self.start("broker", *arguments, program=program)
        else:
            self.start("broker", "broker", "--host", address, "--port", MQTT_PORT, "--data-dir", self.data)

    def start_gateway(self, study, urls):
        self.start(
            "gateway", "gateway", study, "--port", HTTP_PORT, "--broker", urls, "--data-dir", self.data
        )

    def start_agent(self, name, study, urls):
        self.start(name, "agent", study, "--name", name, "--broker", urls, "--data-dir", self.data)

    def write_study(self, more=""):
        tables = [
            f"""
            [[device]]
            name = "{board.name}"
            kind = "{board.kind}"
            address = "{self.host("boards").address}:{board.port}"
            station = "{board.station}"
            subject = "wearer-{board.name}"
            config.sample_rate_hz = {board.rate_hz}
            config.transport = "{board.transport}"
            config.latency_us = {board.latency_us}
            """
            for board in self.boards
        ]
        path = self.folder / "study.toml"
        path.write_text("".join([*tables, more]))
        return path

    def box_table(self, station):
        return f"""
            [[device]]
            name = "box"
            kind = "serial-trigger"
            address = "{self.folder / "box"}"
            station = "{station}"
            subject = "wearer-{self.boards[0].name}"
            """

    def kill(self, *names):
        """Gives the time of the SIGKILL. Children get it too, or nats-server would stop in good order."""
        at_s = None
        for part in (self.parts[name] for name in names):
            family = []
            if part.popen.poll() is None:
                with contextlib.suppress(psutil.NoSuchProcess):
                    family = psutil.Process(part.popen.pid).children(recursive=True)
            for child in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    child.kill()
            at_s = time.monotonic()
            part.kill()
        return at_s

    def accepts(self, name, port):
        host = self.host(name)
        with host.entered(), socket.socket() as probe:
            return probe.connect_ex((host.address, port)) == 0

    def wait(self, condition, what, pause_s=0.15):
        """The pause keeps our questions from being most of the gateway's work."""
        try:
            return wait_for(lambda: condition() or time.sleep(pause_s), PATIENCE_S, what)
        except AssertionError as error:
            logs = "".join(f"\n-- {name}\n{part.output[-1500:]}" for name, part in self.parts.items())
            raise AssertionError(f"{error}{logs}") from None

    def wait_until_streaming(self):
        """Until samples of every board have reached the gateway since this call."""

        seen = {board.name: set() for board in self.boards}

        def rising():
            for device in answer(self.api, "/devices") or ():
                if device["online"] and "exg" in device["streams"]:
                    seen[device["name"]].add(device["streams"]["exg"]["received"])
            return all(len(counts) > 1 for counts in seen.values())

        self.wait(rising, "every board streams")

    def post(self, path, body=None):
        response = self.api.post(path, json=body)
        assert response.is_success, f"POST {path}: {response.text}"
        return response.json()

    def record(self):
        self.wait_until_streaming()
        # The gateway's clock began at the wall clock, and runs with the monotonic one.
        offset_ns = time.time_ns() - time.monotonic_ns()
        started = self.post("/recordings", {"name": "faults"})
        self.recording, self.start_s = f"/recordings/{started['id']}", (started["start_ns"] - offset_ns) / 1e9
        self.file = self.data / "recordings" / started["file"]

    def details(self):
        return answer(self.api, self.recording) or {}

    def finish(self, unwatched=()):
        """Stop the recording, and put it to the oracle. The `unwatched` boards' spools were not kept."""
        self.wait_until_streaming()
        self.post(f"{self.recording}/stop")
        details = self.wait(lambda: (now := self.details()).get("complete") and now, "the recording is whole")
        self.duration_s = details["duration_s"]
        assert len(answer(self.api, "/recordings")) == 1, "the recording was not carried on"
        return {board.name: self._check(board, details, board.name not in unwatched) for board in self.boards}

    def rows(self, board):
        """What the CSV route serves. It runs this in a child of lowest priority, which load would starve."""
        return oracle.Rows.parse(b"".join(stream_csv(self.file, board.name, "exg")), self.start_s)

    def _check(self, board, details, watched):
        rows = self.rows(board)
        report = details["integrity"]["streams"][f"{board.name}/exg"]
        spooled = self.keeper.counts(board) if watched else None
        try:
            oracle.check_samples(rows, spooled, self.start_s, self.start_s + self.duration_s)
            return Checked(board, rows, oracle.check_gaps(rows, report), report)
        except AssertionError as error:
            raise AssertionError(f"{board.name}, in {self.folder}: {error}") from None

    def check_logs(self):
        for name, part in self.parts.items():
            assert "Traceback" not in part.output, f"{name} failed:\n{part.output}"

    def triggers_s(self, code):
        """When the box itself got each byte of this code."""
        lines = (self.folder / "triggers").read_text().split("\n")[:-1]
        return [float(at_s) for at_s, got in map(str.split, lines) if int(got) == code]
