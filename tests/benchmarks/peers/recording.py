"""Recording boards of 16 channels at 2 kHz: what it costs, and how many fit."""

import subprocess
import time
from dataclasses import dataclass

import httpx

from tests.benchmarks.peers import plan, sides
from tests.benchmarks.peers.helpers import cores, until
from tests.benchmarks.peers.report import Row, by_role, compared, note

_WARM_S = 1.0
#: Buffers can hide an overload for a minute, so a side that is further behind than this has failed.
_CATCH_UP_S = 2.0
_STEP = 16
_FIRST_TRIED, _MOST_TRIED = 96, 480


@dataclass
class Trial:
    cores: dict
    emulator_cores: float
    #: Samples that the boards took, and that were not stored.
    short: int

    @property
    def total(self):
        return sum(self.cores.values())


def _measure(popens, boards, seconds):
    time.sleep(_WARM_S)
    used = cores([*popens, boards.popen], seconds)
    return used, used.pop("emulators")


def _short(boards, stored, seconds):
    """By the boards' own count, which neither side can get wrong."""
    taken = boards.ask("freeze")
    until(lambda: stored() == taken, min(_CATCH_UP_S, seconds / 10), every_s=0.25)
    return sum(abs(one - other) for one, other in zip(taken, stored(), strict=True))


def baseline_trial(count, seconds):
    with sides.scratch() as (folder, stack):
        boards = sides.start_boards(folder, stack, 1, count)
        bridges, recorders = sides.baseline_recording(folder, stack, count)
        used = _measure([helper.popen for helper in bridges + recorders], boards, seconds)
        return Trial(
            *used, _short(boards, lambda: [n for each in recorders for n in each.ask("written")], seconds)
        )


def bodybus_trial(count, seconds):
    with sides.scratch() as (folder, stack):
        boards = sides.start_boards(folder, stack, 1, count)
        bodybus = sides.start_bodybus(folder, stack, sides.recording_study(count))
        recording, began_s = bodybus.record(), time.monotonic()
        used = _measure(bodybus.popens, boards, seconds)
        due = (time.monotonic() - began_s) * plan.RATE_HZ
        integrity = bodybus.post(f"/recordings/{recording}/stop")["integrity"]
        held = [stream["received"] for stream in integrity["streams"].values()]
        absent = round(count * due - sum(min(each, due) for each in held))
        # The fitted clock may put a batch on either side of the recording's ends.
        absent = absent if absent > count * plan.RATE_HZ * plan.RECORDING_LATENCY_US / 1e6 else 0
        faults = (integrity["lost"] + integrity["pending"], absent, not integrity["complete"])
        return Trial(*used, max(*faults, _short(boards, bodybus.received, seconds)))


_TRIALS = {"baseline": baseline_trial, "bodybus": bodybus_trial}


def _trial(side, count, seconds):
    began_s, trial = time.monotonic(), _TRIALS[side](count, seconds)
    costs = f"{trial.total:.3f} cores ({by_role(trial.cores)}), emulators {trial.emulator_cores:.3f}"
    outcome = f"{trial.short} samples short; {time.monotonic() - began_s:.0f} s in all"
    note(f"{side}, {count} boards for {seconds:g} s: {costs}; {outcome}")
    return trial


def cpu(rounds, scale):
    runs = [[_trial(side, 16, 6 * scale) for side in _TRIALS] for _ in range(rounds)]
    baseline, ours = ([each.total for each in side] for side in zip(*runs, strict=True))
    sound = not any(ours.short for _, ours in runs)
    yield compared("CPU of all processes, recording 16 boards", baseline, ours, " cores", 1.0, sound)


def four(rounds, scale):
    short = _trial("bodybus", 4, 60 * scale).short
    yield Row(
        f"Four boards recorded for {60 * scale:g} s", "", f"{short} samples lost", "", "no loss", not short
    )


def _holds(side, count, seconds):
    try:
        return not _trial(side, count, seconds).short
    except (RuntimeError, httpx.HTTPError, subprocess.TimeoutExpired) as error:
        note(f"{side}, {count} boards: {str(error)[-300:]}")
        return False


def _most(side, scale):
    """Short trials raise the count until one fails, and close in. Then it must hold for the whole minute."""
    good, bad = 0, None
    while good < _MOST_TRIED and (bad is None or bad - good > max(_STEP, good // 4)):
        count = (max(1.5 * good, _FIRST_TRIED) if bad is None else (good + bad) / 2) // _STEP * _STEP
        count = min(int(count), _MOST_TRIED)
        good, bad = (count, bad) if _holds(side, count, 6 * scale) else (good, count)
    while good and not _holds(side, good, 60 * scale):
        good, bad = good - _STEP * max(1, good // (5 * _STEP)), good
    return good, f"{good}" + (f" ({bad} failed)" if bad else " (the most tried)")


def most(rounds, scale):
    (theirs, their_text), (ours, our_text) = (_most(side, scale) for side in _TRIALS)
    measure, ratio = f"Most boards recorded for {60 * scale:g} s with no loss", f"{ours / max(theirs, 1):.2f}"
    yield Row(measure, their_text, our_text, ratio, "≥ 32, and ≥ 1.0", ours >= max(32, theirs))
