"""Exports read back through other people's readers, and a recording with everything awkward in it."""

import csv
import json

import mne
import numpy as np
import pyxdf

from biosignals.exports import Format
from biosignals.exports.saving import save
from tests.support.recordings import SCALE, building, stream

HOSTILE = '=HYPERLINK("x")<b>&\t../é\n\x14開始'


def exported(path, format):
    """The .xdf or the folder, and the notes as one text."""
    written, notes = save(path, Format(format), path.with_name(f"{path.stem}-{format}"))
    return written, "\n".join(notes)


def read_xdf(path):
    """With pyxdf's defaults: the streams by name, and the file's header."""
    streams, header = pyxdf.load_xdf(path)
    return {each["info"]["name"][0]: each for each in streams}, header["info"]


def texts(xdf_stream):
    return [text for (text,) in xdf_stream["time_series"]]


def read_raw(path):
    return mne.io.read_raw(path, preload=True, verbose="warning")


def annotations(raw):
    return [(each["description"], each["onset"], each["duration"]) for each in raw.annotations]


def read_table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t" if path.suffix == ".tsv" else ","))


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


def one(folder, pattern):
    [path] = folder.rglob(pattern)
    return path


def noise(rows, channels=1, limit=2**23, seed=0):
    return np.random.default_rng(seed).integers(-limit, limit, (rows, channels))


def awkward(path):
    """Ten seconds, with hostile text, a handover, changes of gain and rate, and every kind of stream."""
    with building(path, duration_s=10) as recording:
        recording.subject("s01", age_years=93, sex="female", label="A Real Name")
        recording.subject("s-01", resting_bpm=55)
        head = recording.source("head-1", "s01", stream(250, "Fz", HOSTILE, "Fz", "EDF Annotations"))
        head.play(noise(500, 4, 10_000))
        head.lose(100)
        head.play(noise(400, 4, 10_000))
        head.restart(stream(500, "Fz", scale=3 * SCALE), start_s=5)
        head.play(noise(1000))
        head.hand_over("s-01")
        head.play(noise(1499))
        arm = recording.source("arm-1", "s-01", stream(1000, "biceps", type="emg", dtype="int16", scale=3.05))
        arm.play(noise(10_000, 1, 2**15), 500)
        motion = stream(25, "x", "Columns", HOSTILE, unit="g", type="accel", dtype="int16", scale=0.001)
        accel = recording.source("arm-1", "s-01", motion, "accel", start_s=0.02)
        accel.play(noise(100, 3, 2000))
        accel.lose(5)
        accel.play(noise(100, 3, 2000))
        beats = stream(0, "rr", unit="ms", type="rr", scale=1000 / 1024, bits=None)
        recording.source("strap-1", "s01", beats, "rr").play_at([1, 2, 2.5], [1024, 1024, 512])
        room = stream(10, "air", unit="°C", type="temperature", dtype="float32", scale=1)
        recording.source("room-1", None, room, "air").play([21.5, np.nan, np.inf, *[21.25] * 97])
        recording.phase(0.5, "rest", cue="Sit still")
        recording.phase(3, "ride")
        recording.phase(6, "sprint", "s01")
        recording.marker(1.5, HOSTILE)
        recording.marker(2.8, "cough", "s01", duration_s=0.5)
        recording.stimulation(3.25, "stim-1", "s01", rule="on-grip")
        recording.stimulation(3.5, "stim-1", "s01", "refused", reason="disarmed")
        recording.event("arming", 3.4, "stim-1", "s01", armed=False)
    return path
