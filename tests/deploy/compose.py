"""docker-compose.yml with no engine: its commands, settings and health checks, as plain processes.

`python -m tests.deploy.compose FOLDER [NAME=VALUE]...` must run in private network and mount namespaces.
A volume is a folder, and each service's name stands for loopback.
"""

import contextlib
import json
import os
import re
import socket
import ssl
import subprocess
import sys
import time
from graphlib import TopologicalSorter
from pathlib import Path

import httpx
import yaml

from tests.support import needs
from tests.support.processes import BODYBUS, ENVIRONMENT, Process, answer
from tests.support.waiting import wait_for

FILE = needs.ROOT / "docker-compose.yml"
DOCKERFILE = (needs.ROOT / "deploy" / "Dockerfile").read_text()
PATH = os.pathsep.join([str(Path(BODYBUS).parent), os.environ["PATH"], "/usr/sbin"])


def services(**variables):
    """As in Compose, variables are filled in after the YAML is parsed."""
    text = json.dumps(yaml.safe_load(FILE.read_text())["services"])
    return json.loads(re.sub(r"\$\{(\w+):-([^}]*)}", lambda found: variables.get(found[1], found[2]), text))


def run_isolated(folder, *variables):
    """The stopped recording, and the broker that the gateway was on."""
    needs.program("mosquitto")
    command = [
        needs.program("unshare"),
        "--mount",
        sys.executable,
        "-m",
        "tests.deploy.compose",
        folder,
        *variables,
    ]
    result = subprocess.run(
        needs.in_private_network(*command), cwd=needs.ROOT, capture_output=True, text=True
    )
    logs = "".join(f"\n--- {path.name}\n{path.read_text()[-1500:]}" for path in folder.glob("*.log"))
    assert result.returncode == 0 and "Traceback" not in logs, result.stderr[-2000:] + logs
    return json.loads(result.stdout)


class Container:
    def __init__(self, name, service, folder):
        self.name, self.service, self.log = name, service, folder / f"{name}.log"
        self.healthy = False
        copied = re.findall(r"^COPY (deploy\S+) (\S+)", DOCKERFILE, re.MULTILINE)
        self.paths = {target: needs.ROOT / source for source, target in copied}
        for source, target, *_ in (volume.split(":") for volume in service["volumes"]):
            self.paths[target] = (
                needs.ROOT / source if source.startswith(".") else folder / "volumes" / source
            )
            self.paths[target].mkdir(parents=True, exist_ok=True)
        given = service.get("environment", {})
        self.env = {key: self.mapped(value) for key, value in given.items()} | {"PATH": PATH}

    def mapped(self, text):
        return re.sub(rf"(?<!\S)({'|'.join(self.paths)})\b", lambda found: str(self.paths[found[0]]), text)

    def run(self, *command):
        command = list(map(self.mapped, command))
        return subprocess.run(command, env=ENVIRONMENT | self.env, capture_output=True, text=True)

    def start(self):
        program, *arguments = map(self.mapped, self.service["command"])
        self.process = Process(self.log, *arguments, program=program, env=self.env)
        return self.process

    def is_healthy(self):
        assert self.process.popen.poll() is None, f"{self.name} has ended"
        form, *command = self.service["healthcheck"]["test"]
        self.healthy = self.healthy or (form == "CMD" and self.run(*command).returncode == 0)
        return self.healthy

    def wait(self, condition="service_healthy"):
        if condition == "service_completed_successfully":
            assert self.process.popen.wait(200) == 0, f"{self.name} failed"
        else:
            # With a pause, since each check starts a program.
            wait_for(lambda: self.is_healthy() or time.sleep(0.5), 200, f"{self.name} is healthy")


def record(gateway, token, workers):
    is_secure = gateway.env["BODYBUS_TLS"] == "true"
    verify = ssl.create_default_context(cafile=gateway.mapped("/data/access/ca.pem"))
    url = (
        f"{'https' if is_secure else 'http'}://localhost:{gateway.service['ports'][0].split(':')[-1]}/api/v1"
    )
    with httpx.Client(base_url=url, verify=verify, trust_env=False, timeout=60) as api:
        assert api.get("/devices").status_code == 401
        api.headers["Authorization"] = f"Bearer {token}"
        wait_for(lambda: all(device["online"] for device in answer(api, "/devices")), 100)
        wait_for(lambda: len(answer(api, "/workers")) == workers, 100)
        recording = f"/recordings/{api.post('/recordings', json={'name': 'test'}).json()['id']}"

        def has_samples():
            streams = answer(api, recording)["integrity"]["streams"]
            return sum(each["received"] > 100 for name, each in streams.items() if name.endswith("/exg")) == 2

        wait_for(has_samples, 60)
        return {"broker": answer(api, "/status")["broker"], **api.post(f"{recording}/stop").json()}


def main(folder, variables):
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "this runs only in a private network"
    assert Path("/proc/self/ns/mnt").readlink() != Path(f"/proc/{os.getppid()}/ns/mnt").readlink()
    profile = variables.get("COMPOSE_PROFILES")
    assert profile != "radios", "that profile opens real devices"
    containers = {
        name: Container(name, service, folder)
        for name, service in services(**variables).items()
        if profile in service.get("profiles", [profile])
    }
    (folder / "hosts").write_text(f"127.0.0.1 localhost {' '.join(containers)}\n")
    subprocess.run(["mount", "--bind", folder / "hosts", "/etc/hosts"], check=True)
    gateway = containers["gateway"]
    token = gateway.run("bodybus", "token", "add", "me", "--arm").stdout.strip()
    order = TopologicalSorter({name: each.service["depends_on"] for name, each in containers.items()})
    with contextlib.ExitStack() as stack:
        for container in map(containers.get, order.static_order()):
            for name, wanted in container.service["depends_on"].items():
                containers[name].wait(wanted["condition"])
            stack.enter_context(container.start())
        for container in (each for each in containers.values() if "healthcheck" in each.service):
            container.wait()
        print(json.dumps(record(gateway, token, sum(name.startswith("worker") for name in containers))))
        for container in containers.values():
            container.process.popen.terminate()
        assert not any(each.process.popen.wait(30) for each in containers.values()), "one stopped badly"
    assert not any(token in each.process.output for each in containers.values())


if __name__ == "__main__":
    main(Path(sys.argv[1]), dict(pair.split("=", 1) for pair in sys.argv[2:]))
