import json

from schemas import bounds
from schemas.errors import Unavailable
from tests.support.guarded import ask, guarded

STUDY = """
[[device]]
name = "chest-1"
kind = "wedaq"
emulate = true
subject = "s01"

[[device]]
name = "ttl-1"
kind = "serial-trigger"
emulate = true
subject = "s01"
limits = { max_per_s = 20 }

[[feature]]
name = "grip"
detector = "level"
source = "chest-1/exg"

[[rule]]
name = "on-grip"
when = { feature = "grip", above = 1e9, phase = "work" }
then = { stimulate = "ttl-1" }
"""
RULE = {"name": "more", "when": {"feature": "grip", "above": 1e9}, "then": {"stimulate": "ttl-1"}}
GRIP = {"name": "grip", "detector": "level", "source": "chest-1/exg", "channel": 2}


async def test_only_the_right_to_arm_can_cause_or_widen_stimulation(tmp_path):
    async with guarded(tmp_path, STUDY) as bench:

        async def otto(method, path, body=None):
            return (await ask(bench, "otto", method, path, body)).status_code

        await bench.online()
        recording = await bench.record()
        assert await otto("POST", "/stimulators/ttl-1/arm", {"for_s": 600}) == 403
        assert await otto("PATCH", "/devices/ttl-1", {"limits": {"max_per_s": 99}}) == 403
        assert await otto("PATCH", "/devices/ttl-1", {"limits": None}) == 403
        assert await otto("DELETE", "/devices/ttl-1") == 403
        assert await otto("POST", "/presets", {"name": "fast", "config": {"sample_rate_hz": 1000}}) == 201
        assert await otto("PUT", "/features/grip", GRIP) == 200
        assert (await bench.post("/stimulators/ttl-1/arm", {"for_s": 600}))["armed"]
        for call in (
            ("POST", "/stimulators/ttl-1/trigger"),
            ("POST", "/rules", RULE),
            ("POST", "/rules", RULE | {"then": {"device": "chest-1", "command": "WKP"}}),
            ("PATCH", "/rules/on-grip", {"when": {"above": 0}}),
            ("PUT", "/features/grip", GRIP),
            ("PATCH", "/devices/chest-1/config", {"sample_rate_hz": 1000}),
            ("PATCH", "/devices/chest-1", {"subject": "s02"}),
            ("POST", "/devices/chest-1/impedance"),
            ("POST", "/commands", {"command": "WKP"}),
            ("POST", "/presets/fast/apply", {"devices": ["chest-1"]}),
            ("POST", f"{recording}/phases", {"label": "work"}),
            ("POST", "/a-route-of-tomorrow"),
        ):
            assert await otto(*call) == 403, call
        for call in (
            ("POST", f"{recording}/markers", {"label": "a note"}),
            ("POST", "/features", GRIP | {"name": "other"}),
            ("POST", "/rules", RULE | {"enabled": False}),
            ("POST", "/devices/chest-1/commands", {"command": "STD"}),
            ("PATCH", "/rules/on-grip", {"enabled": False}),
        ):
            assert await otto(*call) in (200, 201), call
        assert await otto("PATCH", "/rules/more", {"enabled": True}) == 403
        assert await otto("POST", "/rules", RULE | {"name": "odd", "then": {"stimulate": {}}}) == 422
        assert await bench.get("/stimulators/ttl-1/log") == []
        assert not (await ask(bench, "vera", "POST", "/stimulators/ttl-1/disarm")).json()["armed"]
        assert await otto("PATCH", "/rules/more", {"enabled": True}) == 200


async def test_the_audit_log_says_who_did_what_and_nothing_stands_before_a_stop(tmp_path, monkeypatch):
    async with guarded(tmp_path, STUDY) as bench:
        await bench.online()
        await bench.patch("/devices/ttl-1", {"limits": {"max_per_s": 5}})
        await ask(bench, "otto", "PATCH", "/rules/on-grip", {"cooldown_s": 2})
        await ask(bench, "otto", "POST", "/stimulators/ttl-1/arm", {"for_s": 60})
        await bench.post("/stimulators/ttl-1/arm", {"for_s": 600})
        await ask(bench, "vera", "POST", "/stop")
        await bench.call("PUT", "/subjects/s01", {"name": "s01", "label": "Left-handed", "age_years": 31.25})
        await bench.patch("/devices/chest-1", {"subject": "s02"})
        await bench.http.post("/presets", content=rb'{"name": "odd", "config": {"a": NaN, "b": "\ud800"}}')
        entries = await bench.get("/audit")
        assert [
            (each["who"], each["path"][7:], each["request"], each["outcome"]) for each in entries[:5]
        ] == [
            ("alma", "/devices/ttl-1", {"limits": {"max_per_s": 5}}, "done"),
            ("otto", "/rules/on-grip", {"cooldown_s": 2}, "done"),
            ("otto", "/stimulators/ttl-1/arm", None, "refused"),
            ("alma", "/stimulators/ttl-1/arm", {"for_s": 600}, "done"),
            ("vera", "/stop", None, "done"),
        ]
        assert entries[0]["before"] == {"limits": {"max_per_s": 20}}
        assert len(entries) == 8
        for private in ("s01", "s02", "Left-handed", '": 31.25'):
            assert private not in json.dumps(entries)

        def full(*arguments):
            raise Unavailable("database or disk is full")

        await bench.post("/stimulators/ttl-1/arm", {"for_s": 600})
        monkeypatch.setattr(bench.gateway.store, "log_put", full)
        monkeypatch.setattr(bounds, "MAX_REQUEST_BURST", 0)
        monkeypatch.setattr(bounds, "MAX_OPEN_REQUESTS", 0)
        assert (await ask(bench, "vera", "GET", "/devices")).status_code == 429
        assert (await ask(bench, "vera", "POST", "/stop")).json()["stopped"] == ["ttl-1"]
        assert (await ask(bench, "vera", "POST", "/stimulators/ttl-1/disarm")).json()["armed"] is False
