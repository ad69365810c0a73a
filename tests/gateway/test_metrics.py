import re

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support import needs
from tests.support.bench import running
from tests.support.waiting import until

STUDY = """
[[device]]
name = "chest"
kind = "wedaq"
emulate = { signals = ["sine"], faults = { loss = 0.05 } }
subject = "alice"

[[feature]]
name = "wave"
detector = "level"
source = "chest/exg"

[[rule]]
name = "crest"
when = { feature = "wave", above = 50 }
then = { marker = "crest" }
"""


async def test_metrics_agree_with_the_api_and_the_manual_and_name_no_subject(tmp_path):
    async with running(tmp_path, STUDY) as bench:
        await bench.online()
        await until(
            lambda: bench.tally("chest").lost.total() and bench.gateway.wiring.rule_view("crest")["delay_ms"]
        )
        await until(
            lambda: bench.gateway.registry.find("chest").view()["streams"]["exg"].get("clock_error_ms")
        )
        before = (await bench.get("/devices/chest"))["streams"]["exg"]
        page = (await bench.http.get(f"{bench.url}/metrics")).text
        after = (await bench.get("/devices/chest"))["streams"]["exg"]
    found = {
        (sample.name.removeprefix("bodybus_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(page)
        for sample in family.samples
        if sample.name.startswith("bodybus_")
    }
    assert before["received"] <= found["samples_received_total", "chest", "exg"] <= after["received"]
    assert 0 < before["lost"] <= found["samples_lost_total", "chest", "radio", "exg"] <= after["lost"]
    assert found["stream_true_rate_hertz", "chest", "exg"] == pytest.approx(500, rel=0.1)
    assert 0 < found["rule_delay_seconds", "0.5", "crest"] <= found["rule_delay_seconds", "1", "crest"] < 3
    assert "alice" not in page
    manual = (needs.ROOT / "docs/live.md").read_text().partition("| For | Metrics |")[2]
    absent = {"place", "quantile", "output_armed", "device_battery_ratio"}
    assert set(re.findall(r"`(\w+)`", manual)) - absent == {key[0] for key in found} - absent
