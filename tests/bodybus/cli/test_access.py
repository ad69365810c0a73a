"""The commands, on test hosts of their own."""

import contextlib
import json
import resource
import selectors
import socket
import ssl

import httpx
import psutil
import pytest
from typer.testing import CliRunner

from bodybus.cli.main import build
from tests.support.network import Network
from tests.support.processes import Process, answer, api_at
from tests.support.waiting import wait_for

STUDY = 'device = [{ name = "ttl-1", kind = "serial-trigger", emulate = true, subject = "s01" }]'


def command(*arguments):
    result = CliRunner().invoke(build(), list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def packets_sent(host):
    return json.loads(host.run("ip", "-s", "-j", "link", "show", "eth0"))[0]["stats64"]["tx"]["packets"]


def test_an_enrolled_agent_finds_the_broker_by_zeroconf_and_follows_it(tmp_path):
    data, study = tmp_path / "data", tmp_path / "study.toml"
    study.write_text(STUDY)
    _, *join = command("enroll", "pi-1", study, "--data-dir", data).split()
    assert "pi-1" in command(*join, "--data-dir", tmp_path / "pi")
    with Network() as network, contextlib.ExitStack() as stack:
        lab, pi = network.add("lab"), network.add("pi")
        arguments = ("gateway", "--host", "0.0.0.0", "--tls", "--data-dir", data)
        gateway = stack.enter_context(Process(tmp_path / "gateway.log", *arguments, prefix=lab.prefix))
        arguments = ("agent", study, "--data-dir", tmp_path / "pi")
        agent = stack.enter_context(Process(tmp_path / "agent.log", *arguments, prefix=pi.prefix))
        token = gateway.says(r"Token: (\S+)\n")[1]
        gateway.says("https://")
        url, verify = f"https://{lab.address}:8000", ssl.create_default_context(cafile=data / "access/ca.pem")
        with pi.entered(), api_at(url, verify=verify) as api, api_at(url) as unverified:
            with pytest.raises(httpx.ConnectError, match="CERTIFICATE_VERIFY_FAILED"):
                unverified.get("/health")
            assert api.get("/devices").status_code == 401
            api.headers["Authorization"] = f"Bearer {token}"
            wait_for(lambda: (answer(api, "/devices/ttl-1") or {}).get("online"), 60)

        lab.run("ip", "-batch", "-", script="address flush dev eth0\naddress add 10.77.0.99/24 dev eth0\n")
        agent.says(r"connected to the broker at mqtts://10\.77\.0\.99:1883")
        headers = {"Authorization": f"Bearer {command('token', 'add', 'vera', '--data-dir', data).strip()}"}
        with lab.entered(), api_at("https://127.0.0.1:8000", verify=verify, headers=headers) as api:
            wait_for(lambda: api.get("/devices/ttl-1").json()["online"], 60)
            command("token", "revoke", "vera", "--data-dir", data)
            assert api.get("/devices").status_code == 401
            command("unenroll", "pi-1", "--data-dir", data)
            agent.says("refuses the credentials of pi-1")
    assert gateway.output.count(token) == 1
    assert "Traceback" not in gateway.output + agent.output


def test_nothing_leaves_loopback_by_default_and_floods_fit_a_memory_cap(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    with Network() as network:
        host = network.add("lab")
        # Without IPv6, the kernel itself has nothing to say on the link.
        host.run("sh", "-c", "echo 1 > /proc/sys/net/ipv6/conf/eth0/disable_ipv6 || true")
        host.run("ip", "route", "add", "default", "dev", "eth0")
        before = packets_sent(host)
        arguments = ("up", tmp_path / "study.toml", "--data-dir", tmp_path / "data")
        with (
            Process(
                tmp_path / "up.log", *arguments, prefix=host.prefix, env={"BODYBUS_TOKEN": "t0ken"}
            ) as up,
            host.api(8000, headers={"Authorization": "Bearer t0ken"}) as api,
        ):
            wait_for(lambda: (answer(api, "/devices/ttl-1") or {}).get("online"), 60)
            listening = [
                line.split()[3] for line in host.run("ss", "-Hlntu").replace("tcp ", "").splitlines()
            ]
            assert len(listening) >= 2
            assert all(place.startswith("127.0.0.1:") for place in listening), listening

            process = psutil.Process(up.popen.pid)
            process.rlimit(resource.RLIMIT_AS, (process.memory_info().vms + (256 << 20),) * 2)
            endless = (b" " * (1 << 20) for _ in range(400))
            assert api.post("/subjects", content=endless).status_code == 413
            assert api.post("/subjects", content=b"[" * (1 << 20)).status_code == 422
            with host.entered(), socket.create_connection(("127.0.0.1", 8000)) as raw, pytest.raises(OSError):
                raw.sendall(b"GET / HTTP/1.1\r\nX: ")
                for _ in range(400):
                    raw.sendall(b"a" * (1 << 20))
            head = b"POST /api/v1/subjects HTTP/1.1\r\nAuthorization: Bearer t0ken\r\n"
            head += b"Content-Length: 1048576\r\n\r\n"
            with host.entered(), contextlib.ExitStack() as stack:
                answers = stack.enter_context(selectors.DefaultSelector())
                for _ in range(300):
                    raw = stack.enter_context(socket.create_connection(("127.0.0.1", 8000)))
                    raw.sendall(head + b" " * 1_000_000)
                    answers.register(raw, selectors.EVENT_READ)
                assert api.post("/stop").json()["stopped"] == ["ttl-1"]
                refused = wait_for(lambda: len(ready := answers.select(0)) >= 200 and ready)
                assert all(b" 429 " in key.fileobj.recv(100) for key, _ in refused)
        assert packets_sent(host) == before
    assert "t0ken" not in up.output
    assert "Traceback" not in up.output
