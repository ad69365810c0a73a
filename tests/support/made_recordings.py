"""Emulated people in a synthetic recording, with no waiting. See `recordings.building`."""

import numpy as np

from node_agents.emulation.base import Setup
from node_agents.emulation.body import make_source
from schemas.emulation import Emulation
from schemas.streams import Channel, Stream
from tests.support.recordings import SCALE

RR = Stream(rate_hz=0, channels=[Channel(label="rr", unit="ms", type="rr")])
RATE = Stream(rate_hz=0, channels=[Channel(label="heart_rate", unit="bpm", type="heart_rate")])
RAIL = 2**23 - 1


def person(*signals, script=(), seed=0, **emulation):
    """Its script begins at time 0."""
    played = Emulation(signals=signals, script=script, seed=seed, **emulation)
    return make_source(Setup("test", played, began_s=0.0), len(signals))


def board(rate_hz, *types):
    channels = [Channel(label=f"ch{number}", type=type, scale=SCALE) for number, type in enumerate(types, 1)]
    return Stream(rate_hz=rate_hz, channels=channels, bits=24)


def counts_of(source, for_s, rate_hz):
    return np.rint(source.read(0.0, round(for_s * rate_hz), rate_hz) / SCALE).astype(np.int32)


def wear(recording, device, subject, source, for_s, rate_hz=500, types=None):
    layout = board(rate_hz, *(types or source.signals))
    recording.source(device, subject, layout).play(counts_of(source, for_s, rate_hz), block=rate_hz)


def wear_strap(recording, device, subject, beats_s):
    recording.source(device, subject, RR, "rr").play_at(beats_s[1:], np.rint(1000 * np.diff(beats_s)))


def feature(recording, name, detector, source, subject, **more):
    spec = {"name": name, "detector": detector, "source": source, **more}
    recording.event("feature", 0, source.split("/")[0], subject, spec=spec)


def phases_of(summary, subject):
    [found] = [each for each in summary["subjects"] if each["subject"] == subject]
    return {phase["phase"]: phase for phase in found["phases"]}
