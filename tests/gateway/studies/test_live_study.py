"""The check, the live figures and the summary's routes, with emulated devices."""

import asyncio
import shutil
from types import SimpleNamespace

from pytest import approx

from tests.support.bench import running
from tests.support.waiting import until

CHECKED = """
subject = [{ name = "s09" }]
feature = [{ name = "heart", detector = "beats", source = "good/exg", channel = 2 }]

[[device]]
name = "good"
kind = "wedaq"
subject = "s01"
emulate = { signals = ["emg", "ecg", "flat"] }
config.channels.1 = { type = "emg" }

[[device]]
name = "shorted"
kind = "daisychain"
subject = "s02"
emulate = { signals = ["flat"] }
config.channels.1 = { label = "lead-ii", type = "ecg" }

[[device]]
name = "loose"
kind = "heart-rate"
subject = "s02"
emulate = { options = { contact = false, battery_percent = 7, notify_hz = 20 } }

[[device]]
name = "asleep"
kind = "wedaq"
subject = "s03"
emulate = true
autostart = false

[[device]]
name = "absent"
kind = "wedaq"
subject = "s03"
emulate = true
"""
RIDDEN = """
subject = [{ name = "s01", max_bpm = 200 }, { name = "s03" }]
feature = [
  { name = "heart", detector = "beats", source = "board/exg" },
  { name = "thigh", detector = "emg", source = "board/exg", channel = 2 },
  { name = "loose", detector = "emg", source = "board/exg", channel = 3 },
  { name = "eeg", detector = "band_power", source = "board/exg", channel = 4, settings = { window_s = 1.0 } },
]
protocol = [{ name = "ride", phases = [{ label = "hard", for_s = 1000 }] }]

[[device]]
name = "board"
kind = "wedaq"
subject = "s01"
config.sample_rate_hz = 1000
emulate.signals = ["ecg", "emg", "flat", "sine"]
emulate.script = [{ for_s = 1, heart_bpm = 170, effort = 0.5, cadence_rpm = 100 }]

[[device]]
name = "strap"
kind = "heart-rate"
subject = "s02"
emulate = { script = [{ for_s = 1, heart_bpm = 130 }], options = { notify_hz = 5 } }
"""


async def answer_where(bench, path, holds):
    answer = None

    async def ask():
        nonlocal answer
        answer = await bench.get(path)
        return holds(answer)

    await until(ask, 60, path)
    return answer


def failures(answer):
    return {
        (each["device"] or each["subject"], each["check"]): each["detail"]
        for each in answer["checks"]
        if not each["ok"]
    }


async def test_the_check_names_what_is_not_ready(tmp_path, monkeypatch):
    async with running(tmp_path, CHECKED, station=False) as bench:
        await bench.start_station(devices=["good", "shorted", "loose", "asleep"])
        await bench.online("good", "shorted", "loose", "asleep")
        good = await answer_where(bench, "/checks?subjects=s01", lambda answer: answer["ready"])
        assert [each["check"] for each in good["checks"]] == ["online", "contact", "clock", "battery", "disk"]
        assert good["checks"][1]["detail"] == "2 of 2 channels in use are good"
        wanted = {
            ("shorted", "contact"): "channel 1 (lead-ii): flat",
            ("loose", "contact"): "it reports no contact with the skin",
            ("loose", "battery"): "7%, and the least is 20%",
            ("loose", "clock"): "no sample has arrived yet",
            ("asleep", "online"): "online, but idle: send WKP",
            ("absent", "online"): "offline: its agent is not on the bus",
            ("s09", "online"): "wears no device",
        }
        bad = await answer_where(
            bench, "/checks?subjects=s02,s03,s09", lambda answer: failures(answer) == wanted
        )
        assert not bad["ready"]
        assert "must be one of" in (await bench.get("/checks?subjects=s01,nobody", 422))["detail"]
        monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=250e6))
        assert failures(await bench.get("/checks?subjects=s01"))[None, "disk"].endswith("need 0.3 GB")


async def test_live_figures_and_the_summary_agree_with_the_emulators(tmp_path):
    async with running(tmp_path, RIDDEN) as bench:
        await bench.online()
        recording = await bench.record()
        await bench.post(f"{recording}/protocol", {"name": "ride"})

        def has_all(answer):
            first, _, second = (each["figures"] for each in answer["subjects"])
            return (
                first["rmssd_ms"]
                and (first["contractions"] or 0) >= 3
                and first["alpha_uv2"]
                and second["rmssd_ms"]
            )

        live = await answer_where(bench, "/aggregate", has_all)
        board, bare, strap = live["subjects"]
        assert (board["heart_bpm"], board["zone"], board["phase"]) == (approx(170, abs=4), 4, "hard")
        assert (strap["heart_bpm"], strap["zone"], bare["heart_bpm"]) == (130, None, None)
        assert board["figures"]["alpha_uv2"] == approx(100**2 / 2, rel=0.02)
        assert 80 < board["figures"]["emg_rms_uv"] < 200  # Not that of the flat channel.
        assert (live["group"]["heart_bpm"]["n"], live["group"]["heart_bpm"]["mean"]) == (
            2,
            approx(150, abs=2),
        )
        assert live["group"]["phases"][0]["figures"]["heart_mean_bpm"]["sd"] == approx(28.3, abs=3)

        await bench.post(f"{recording}/protocol/pause")
        paused = await bench.get("/aggregate?subjects=s01")
        assert paused["subjects"][0]["figures"]["heart_mean_bpm"] is None and paused["group"]["phases"] == []
        so_far = await bench.get(f"{recording}/summary")
        assert not so_far["complete"] and so_far["phases"] == ["hard"]
        assert so_far["group"][0]["figures"]["heart_mean_bpm"]["mean"] == approx(150, abs=2)


async def test_a_sealed_recordings_summary_is_kept_until_its_file_changes(tmp_path, monkeypatch):
    async with running(tmp_path, station=False) as bench:
        calls = []

        async def count(job, path):
            calls.append(job)
            return {"calls": len(calls)}

        monkeypatch.setattr(bench.gateway.jobs, "call", count)
        recording = await bench.record()
        await bench.post(f"{recording}/stop")
        assert [await bench.get(f"{recording}/summary") for _ in range(2)] == [{"calls": 1}] * 2
        await bench.post(f"{recording}/markers", {"label": "late", "time_s": 0})
        assert await bench.get(f"{recording}/summary") == {"calls": 2}
        await bench.get("/recordings/nope/summary", 404)


async def test_the_table_and_the_report_are_served(tmp_path):
    async with running(tmp_path, 'subject = [{ name = "s01" }]', station=False) as bench:
        recording = await bench.record(label="<b>ride</b>")
        asked = (bench.http.get(f"{recording}/{name}") for name in ("features.csv", "report"))
        table, page = await asyncio.gather(*asked)
    assert table.text.startswith("time_s,s01/phase\n")
    assert page.headers["content-type"] == "text/html; charset=utf-8"
    assert "<h1>&lt;b&gt;ride&lt;/b&gt;</h1>" in page.text
