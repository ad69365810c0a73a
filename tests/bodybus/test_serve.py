"""The commands that run the service, as a user runs them."""

import re
import signal
import socket

import psutil

from biosignals.recording.reader import Recording
from tests.support.brokers import free_port
from tests.support.processes import Process, answer, api_at, bodybus, up
from tests.support.waiting import wait_for

STUDY = '[[device]]\nname = "chest"\nkind = "wedaq"\nemulate = true\nsubject = "s01"\n'
FREE = ("--port", 0, "--broker-port", 0)


def received(api, name="chest"):
    device = answer(api, f"/devices/{name}")
    return device["streams"]["exg"]["received"] if device and device["online"] else 0


def all_gone(processes):
    return not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in processes)


def test_up_shows_its_table_survives_a_kill_and_stops_in_good_order(tmp_path):
    with up(tmp_path, STUDY) as (process, api):
        wait_for(lambda: received(api))
        recording = api.post("/recordings", json={"name": "ride"}).json()["id"]
        process.says(r"s01 +chest +active +exg ×16 +500 Hz +\d+ +0")
        children = psutil.Process(process.popen.pid).children()
        assert len(children) == 2
        process.kill()
        wait_for(lambda: all_gone(children))
    with up(tmp_path, STUDY) as (process, api):
        wait_for(lambda: received(api) > 200)
        assert api.get(f"/recordings/{recording}").json()["state"] == "recording"
        second = bodybus("up", *FREE, "--data-dir", tmp_path / "data")
        assert (second.returncode, "another gateway is using" in second.stderr) == (1, True)
        children = psutil.Process(process.popen.pid).children()
        assert process.stop(signal.SIGINT) == 0
        assert all_gone(children) and "Traceback" not in process.output
    read = Recording(tmp_path / "data" / "recordings" / f"{recording}.mcap")
    [track], report = read.tracks, read.integrity()
    assert (read.finished, report["complete"], len(track.segments)) == (True, True, 2)
    # The time that nothing ran is a reported gap.
    assert [gap["place"] for gap in track.gaps] == ["agent"]
    assert abs((track.samples + report["lost"]) / 500 - read.duration_s) < 0.2


def test_the_parts_run_apart_with_a_board_emulated_in_another_process(tmp_path):
    shared = ("--data-dir", tmp_path / "data", "--broker", f"mqtt://127.0.0.1:{(port := free_port())}")
    with (
        Process(
            tmp_path / "board.log", "emulate", "wedaq", "--port", 0, "--set", "faults.drift_ppm=20"
        ) as board,
        Process(tmp_path / "broker.log", "broker", "--port", port, *shared[:2]) as broker,
    ):
        address = board.says(r"127\.0\.0\.1:\d+")[0]
        broker.says("The broker is at")
        other = STUDY.replace("chest", "other")
        (tmp_path / "study.toml").write_text(
            STUDY.replace("emulate = true", f'address = "{address}"') + other
        )
        with (
            Process(tmp_path / "gateway.log", "gateway", "--port", 0, *shared) as gateway,
            Process(
                tmp_path / "agent.log", "agent", tmp_path / "study.toml", "--device", "chest", *shared
            ) as agent,
            api_at(gateway.says(r"http://[\d.]+:\d+")[0]) as api,
        ):
            wait_for(lambda: received(api) > 200)
            assert [(each["name"], each["subject"]) for each in api.get("/devices").json()] == [
                ("chest", "s01")
            ]
            assert agent.stop() == 0
            wait_for(lambda: not answer(api, "/devices/chest")["online"])
            assert (gateway.stop(), broker.stop(), board.stop()) == (0, 0, 0)


def test_the_closed_loop_demo_runs_the_four_experiments(tmp_path):
    done = bodybus("demo", "closed-loop", "--seconds", 5, *FREE, "--data-dir", tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    for line in (
        "stim-1, on-spike: ",
        "stim-2, force-to-rate: ",
        "stim-3, manual trigger: 1 train(s), 10 pulses",
    ):
        assert line in done.stdout
    trains, pulses = re.search(
        r"on-press: (\d+) train\(s\), (\d+) pulses of 95.24 µA and 200 µs", done.stdout
    ).groups()
    assert int(pulses) == 30 * int(trains)


def test_bad_input_gets_one_clear_line_and_no_traceback(tmp_path):
    (tmp_path / "bad.toml").write_text(STUDY + "config = { sample_rate_hz = 7 }")
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        for arguments, said in [
            (("up", "bad.toml"), "bad.toml: device.chest.config.sample_rate_hz = 7: must be 250, 500"),
            (("up", "--port", port), f"port {port}: Address already in use"),
            (("emulate", "wedaq", "--port", port), "address already in use"),
            (("up", "--port", 0, "--broker", "http://x"), "must be mqtt://HOST:PORT"),
            (("demo", "nope"), "must be one of closed-loop"),
        ]:
            done = bodybus(*arguments, cwd=tmp_path)
            assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
            assert said in done.stderr
