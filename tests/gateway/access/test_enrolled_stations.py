import contextlib

import pytest

from bodybus.runtime.enrolling import enrolment_for
from broker.access.locating import agent_endpoints, gateway_endpoints
from gateway.access.stations import Enrolments
from gateway.core import Gateway
from node_agents.station import Station
from schemas.devices import DeviceSpec
from schemas.errors import Invalid
from schemas.rules import RuleSpec
from schemas.study import parse_study
from tests.support.brokers import BOTH
from tests.support.guarded import enrol, secured_broker
from tests.support.waiting import until

STUDY = parse_study("""
device = [
    { name = "chest-1", kind = "wedaq", emulate = true, subject = "s01", station = "pi-1" },
    { name = "ttl-1", kind = "serial-trigger", emulate = true, subject = "s01" },
    { name = "ttl-2", kind = "serial-trigger", emulate = true, subject = "s01" },
]
feature = [{ name = "level", detector = "level", source = "chest-1/exg" }]
rule = [{ name = "paired", when = { feature = "level", above = 0.0 }, then = { stimulate = "ttl-1" } }]
""")


def test_rights_are_taken_from_the_study():
    sensor, rest = (enrolment_for(name, STUDY) for name in ("pi-1", "pi-2"))
    assert (sensor.devices, sensor.outputs, sensor.subjects) == (("chest-1",), ("ttl-1",), ("s01",))
    assert (rest.devices, rest.outputs) == (("ttl-1", "ttl-2"), ())
    for name, device in (("pi-1", "#"), ("pi-1", "a\ntopic #"), ("../pi", "a")):
        with pytest.raises(Invalid, match="must match"):
            enrolment_for(name, None, [device])


@pytest.mark.parametrize("kind", BOTH)
async def test_enrolled_stations_close_a_loop_and_claim_nothing_else(tmp_path, kind):
    data, (chest, *boxes) = tmp_path / "data", STUDY.device
    async with contextlib.AsyncExitStack() as stack:
        url, reload = await stack.enter_async_context(secured_broker(data, kind))
        gateway = Gateway(data, gateway_endpoints(url, data), STUDY)
        Enrolments(gateway).enforce()
        await stack.enter_async_context(gateway.running())
        devices, alerts = gateway.registry.devices, gateway.hub.alerts

        async def start(enrolment, specs):
            folder = enrol(data, enrolment, tmp_path / enrolment.name)
            reload()
            await stack.enter_async_context(
                Station(enrolment.name, agent_endpoints(url, folder), folder, specs).running()
            )

        stray = DeviceSpec(name="ttl-3", kind="serial-trigger", emulate=True, subject="s01")
        await start(enrolment_for("pi-3", None, ["ttl-3"], subjects=["s03"]), [stray, boxes[0]])
        await until(
            lambda: {"ttl-1", "ttl-3"} <= {a["device"] for a in alerts if a["kind"] == "not-enrolled"}
        )
        assert "ttl-3" not in devices
        assert not gateway.stations.is_held("ttl-1")

        await start(enrolment_for("pi-1", STUDY), [chest])
        await start(enrolment_for("pi-2", STUDY), boxes)
        await until(lambda: all(devices[spec.name].online for spec in STUDY.device))
        later = RuleSpec.model_validate(
            STUDY.rule[0].given() | {"name": "later", "then": {"stimulate": "ttl-2"}}
        )
        await gateway.wiring.put_rule(later, new=True)
        assert [gateway.wiring.rule_view(name)["runs_in"] for name in ("paired", "later")] == [
            "agent",
            "gateway",
        ]
        for box in boxes:
            await gateway.outputs.arm(devices[box.name], 60)
        await until(
            lambda: all(
                any(entry["outcome"] == "delivered" for entry in gateway.routing.outcomes.log(box.name, 100))
                for box in boxes
            )
        )
