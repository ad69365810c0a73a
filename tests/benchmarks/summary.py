"""The figures in docs/summary.md: python -m tests.benchmarks.summary"""

import asyncio
import csv
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from biosignals.summary import jobs
from gateway.core import Gateway
from gateway.studies.aggregate import Aggregate
from schemas.devices import DeviceSpec
from schemas.recordings import RecordingSpec
from schemas.rules import FeatureSpec
from schemas.streams import Block
from tests.support import needs
from tests.support.made_recordings import board, counts_of, person, phases_of, wear
from tests.support.recordings import building

SUBJECTS, LIVE_S = 200, 10
WORKING = [{"for_s": 1, "heart_bpm": 140, "effort": 0.6}]


def real_ecg(folder):
    for path in sorted(needs.data("ecg").glob("*.edf")):
        with path.with_suffix(".events.csv").open() as file:
            rows = [row for row in csv.DictReader(file) if row["label"].startswith("beat")]
        beats_s = np.array([float(row["onset_s"]) for row in rows])
        minutes = round(beats_s[-1] / 60)
        with building(folder / f"{path.stem}.mcap") as recording:
            wear(recording, "board", "s01", person("ecg", replay=str(path)), 60 * minutes, types=["ecg"])
            for minute in range(minutes):
                recording.phase(60 * minute, str(minute))
        phases = phases_of(jobs.summary(recording.path), "s01")
        errors = [
            abs(phase["heart_mean_bpm"] - 60 / np.diff(beats_s[beats_s // 60 == int(label)]).mean())
            for label, phase in phases.items()
            if phase["heart_mean_bpm"]
        ]
        good = np.mean([phase["good_share"] for phase in phases.values()])
        print(
            f"{path.stem}: {len(errors)} of {minutes} minutes, worst {max(errors):.2f} bpm, good {good:.0%}"
        )


def an_hour(folder):
    counts = np.tile(counts_of(person("ecg", "emg", script=WORKING), 60, 1000), 8)
    with building(folder / "hour.mcap") as recording:
        for number in range(4):
            played = recording.source(
                f"board-{number}", f"s{number}", board(1000, "ecg", "emg", *["misc"] * 14)
            )
            for _ in range(60):
                played.play(counts, block=100)
    subprocess.run(
        [sys.executable, "-m", "bodybus", "summary", recording.path], check=True, capture_output=True
    )
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(
        f"Four boards, an hour: {used.ru_utime + used.ru_stime:.0f} s of CPU, {used.ru_maxrss / 1024:.0f} MB"
    )


async def live(folder):
    gateway = Gateway(folder, [])
    aggregate, layout = Aggregate(gateway), board(500, "ecg", "emg")
    counts, features, readings = counts_of(person("ecg", "emg", script=WORKING), LIVE_S, 500), {}, []
    for number in range(SUBJECTS):
        gateway.registry.add(DeviceSpec(name=f"d{number}", kind="wedaq", emulate=True, subject=f"s{number}"))
        for channel, detector in enumerate(("beats", "emg"), 1):
            name = f"{detector}-{number}"
            features[name] = FeatureSpec(
                name=name, detector=detector, source=f"d{number}/exg", channel=channel
            )
    session, summing_s = await gateway.recordings.start(RecordingSpec(name="live")), 0.0
    gateway.routing.engine.configure(features.values(), [], {})
    for index in range(0, len(counts), 50):
        block = Block(
            "exg", layout, index, counts[index : index + 50], 0, session.start_ns + index * 2_000_000
        )
        block.true_rate_hz = 500
        for device in gateway.registry.devices.values():
            device.keep_recent(block)
            readings, _ = gateway.routing.engine.feed(device.name, block, block.last_ns)
            began_s = time.process_time()
            for reading in readings:
                gateway.hub.readings.emit(reading)
            summing_s += time.process_time() - began_s
    began_s = time.process_time()
    for _ in range(20):
        answer = aggregate.view(None)
        json.dumps(answer)
    assert answer["group"]["phases"][0]["figures"]["emg_rms_uv"]["n"] == SUBJECTS
    print(
        f"{SUBJECTS} subjects live: {(time.process_time() - began_s) * 50:.1f} ms an answer, "
        f"{summing_s / LIVE_S * 1000:.0f} ms a second of summing"
    )
    await gateway.recordings.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        an_hour(Path(temporary))
        real_ecg(Path(temporary))
        asyncio.run(live(Path(temporary)))
