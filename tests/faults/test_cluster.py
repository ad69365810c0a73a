"""The cluster across network namespaces."""

import os
from pathlib import Path

import psutil
import pytest

from tests.faults import cluster
from tests.faults.site import HTTP_PORT
from tests.support import needs
from tests.support.network import Network
from tests.support.processes import BODYBUS, Process, answer
from tests.support.waiting import wait_for


@pytest.mark.timeout(300)
def test_a_member_and_a_worker_die_and_no_sample_is_lost_and_no_output_fires_twice(tmp_path):
    outcome = cluster.run(tmp_path, rounds=1)

    assert outcome.triggers >= 3 * len(cluster.RULES)
    assert all(stream.report["lost"] == 0 for stream in outcome.streams.values())
    # Not every stream: an agent and its worker may both be on members that live.
    assert any(stream.report["resent"] > 0 for stream in outcome.streams.values())


def test_the_script_starts_a_cluster_on_one_machine_and_stops_all_of_it(tmp_path):
    script, data = needs.ROOT / "deploy/cluster/start.sh", tmp_path / "my data"
    path = {"PATH": f"{Path(BODYBUS).parent}{os.pathsep}{os.environ['PATH']}"}
    with Network() as network:
        host = network.add("alone")
        with Process(tmp_path / "cluster.log", data, prefix=host.prefix, program=script, env=path) as members:
            urls = members.says(r"--broker (\S+)\n")[1]
            options = ("--port", HTTP_PORT, "--data-dir", data, "--broker", urls)
            with (
                Process(tmp_path / "gateway.log", "gateway", *options, prefix=host.prefix),
                host.api(HTTP_PORT) as api,
            ):
                wait_for(lambda: answer(api, "/health"), 90)
                members.says(r"(?s)(The broker is at.*){3}")
            started = psutil.Process(members.popen.pid).children(recursive=True)
            assert [each.name() for each in started].count("nats-server") == 3
            assert members.stop() == 0
            assert not any(each.is_running() for each in started)
