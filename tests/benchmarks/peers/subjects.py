"""Many subjects, each with a heart rate strap and a Cyton whose first channel feeds `beats`."""

import time

from tests.benchmarks.peers import sides
from tests.benchmarks.peers.helpers import Helper, cores, megabytes
from tests.benchmarks.peers.report import Row, by_role, note, spread

_FEW, _MANY = 20, 200
_RATE_HZ = 250
#: No rule waits for these samples, so the shield may gather them for as long as it can.
_LATENCY_US = 50_000
#: `beats` learns for its first seconds.
_WARM_S = 4


def _study(count):
    study = {"device": [], "feature": []}
    for n in range(1, count + 1):
        strap = {"name": f"strap-{n}", "kind": "heart-rate", "emulate": True, "subject": f"s{n}"}
        study["device"] += [
            sides.board(n, "cyton", _RATE_HZ, _LATENCY_US, channels={1: {"type": "ecg"}}),
            strap,
        ]
        study["feature"].append({"name": f"heart-{n}", "detector": "beats", "source": f"board-{n}/exg"})
    return study


def _trial(count, seconds):
    """Thousandths of a core for each subject, and how many samples or heart rates are missing."""
    with sides.scratch() as (folder, stack):
        boards = sides.start_boards(folder, stack, 1, count, "cyton", _RATE_HZ)
        bodybus = sides.start_bodybus(folder, stack, _study(count))
        recording = bodybus.record()
        time.sleep(_WARM_S)
        used, size = cores([*bodybus.popens, boards.popen], seconds), megabytes(bodybus.popens)
        silent = sum(feature["value"] is None for feature in bodybus.get("/features"))
        details = bodybus.post(f"/recordings/{recording}/stop")
    integrity, emulators = details["integrity"], used.pop("emulators")
    absent = 3 * count - sum(stream["received"] > 0 for stream in integrity["streams"].values())
    note(
        f"{count} subjects: started in {bodybus.start_s:.1f} s; {sum(used.values()):.3f} cores"
        f" ({by_role(used)}), boards' emulators {emulators:.3f}; MB: {by_role(size, 0)};"
        f" {details['bytes'] / details['duration_s'] / count:.0f} bytes/s each on disk;"
        f" {integrity['lost']} samples lost, {absent} streams and {silent} heart rates absent"
    )
    faults = integrity["lost"] + integrity["pending"] + absent + silent + (not integrity["complete"])
    return 1000 * sum(used.values()) / count, faults


def _straps_alone(seconds):
    with sides.scratch() as (folder, stack):
        straps = stack.enter_context(Helper(folder, "straps", _MANY))
        straps.hear()
        return 1000 * cores([straps.popen], seconds)["straps"] / _MANY


def subjects(rounds, scale):
    runs = [[_trial(count, 8 * scale) for count in (_FEW, _MANY)] for _ in range(max(1, rounds - 1))]
    few, many = ([cost for cost, _ in side] for side in zip(*runs, strict=True))
    faults = sum(faults for pair in runs for _, faults in pair)
    ratios = [one / other for one, other in zip(many, few, strict=True)]
    figures = f"{spread(many)} against {spread(few)}; {f'{faults} missing' if faults else 'no loss'}"
    measure = f"Thousandths of a core for each of {_MANY} subjects, against {_FEW}"
    yield Row(measure, "", figures, spread(ratios), "≤ 1.3, no loss", not faults and max(ratios) <= 1.3)
    measure = "Of that, at most, the emulated strap and its virtual radio"
    yield Row(measure, "", spread([_straps_alone(5 * scale)]), "", "", None)
