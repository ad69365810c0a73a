"""`bodybus up` with four boards: the time until it streams, and its memory while it records."""

import statistics
import time

from tests.benchmarks.peers import sides
from tests.benchmarks.peers.helpers import megabytes
from tests.benchmarks.peers.report import Row, by_role, note, spread

_BOARDS = 4
_MOST_MB = 300
_FLAT_MB = 5


def start(rounds, scale):
    times_s, sizes_mb = [], []
    for _ in range(rounds):
        with sides.scratch() as (folder, stack):
            sides.start_boards(folder, stack, 1, _BOARDS)
            bodybus = sides.start_bodybus(folder, stack, sides.recording_study(_BOARDS))
            size = megabytes(bodybus.popens)
        note(f"streams after {bodybus.start_s:.2f} s; MB: {by_role(size, 0)}")
        times_s.append(bodybus.start_s)
        sizes_mb.append(sum(size.values()))
    quick = statistics.median(times_s) <= 3
    yield Row("`up` with 4 boards: time until it streams", "", spread(times_s, unit=" s"), "", "≤ 3 s", quick)
    small = max(sizes_mb) <= _MOST_MB
    yield Row("Its memory by then", "", spread(sizes_mb, 0, " MB"), "", f"≤ {_MOST_MB} MB", small)


def memory(rounds, scale):
    sizes_mb = []
    with sides.scratch() as (folder, stack):
        sides.start_boards(folder, stack, 1, _BOARDS)
        bodybus = sides.start_bodybus(folder, stack, sides.recording_study(_BOARDS))
        recording = bodybus.record()
        for minute in range(1, 31):
            time.sleep(60 * scale)
            sizes_mb.append(sum((size := megabytes(bodybus.popens)).values()))
            note(f"{minute * scale:g} min: {sizes_mb[-1]:.1f} MB ({by_role(size, 1)})")
        details = bodybus.post(f"/recordings/{recording}/stop")
    integrity = details["integrity"]
    note(f"{integrity['received']} samples in {details['bytes'] / 1e6:.0f} MB; {integrity['lost']} lost")
    early, late = statistics.median(sizes_mb[5:10]), statistics.median(sizes_mb[-5:])
    figures = f"at most {max(sizes_mb):.0f} MB; {late - early:+.1f} MB from the second sixth to the last"
    met = max(sizes_mb) <= _MOST_MB and late - early <= _FLAT_MB and not integrity["lost"]
    yield Row(
        f"Its memory over {30 * scale:g} minutes of recording", "", figures, "", f"≤ {_MOST_MB} MB, flat", met
    )
