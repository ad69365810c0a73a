import re
from pathlib import Path

import numpy as np
import pytest

from biosignals.detectors.registry import make_detector
from bodybus.demos import ear_eeg
from node_agents.emulation.base import Setup
from node_agents.emulation.body import make_source
from schemas.emulation import Emulation
from schemas.study import parse_study
from tests.support.processes import bodybus

STUDY = parse_study(Path(ear_eeg.__file__).with_name("ear-eeg.toml").read_text())
RATE_HZ = 500


def found(seconds, responds):
    """The demo's own features and script, on a virtual clock."""
    study, summaries = ear_eeg.adapt(STUDY, seconds), {}
    clicks_s = np.arange(0.5, seconds - 0.5, 0.4)
    for spec in study.feature:
        device = next(each for each in study.device if each.name == spec.device)
        emulation = device.emulation if responds else Emulation()
        source = make_source(Setup(device.kind, emulation, device.name, config=device.config, began_s=0), 3)
        columns = [0] if spec.channels is None else [1, 2]
        detector = make_detector(spec.detector, spec.settings, RATE_HZ, ["uV"] * len(columns))
        for number, phase in enumerate(study.protocol[0].phases):
            detector.mark(number * phase.for_s * RATE_HZ, phase.label)
        for second in range(seconds):
            for at_s in clicks_s[clicks_s // 1 == second] if device.kind == "earbud" else ():
                detector.mark(at_s * RATE_HZ, "click")
                if responds:
                    source.body.hear(at_s)
            detector.process(source.read(second, RATE_HZ, RATE_HZ)[:, columns])
        summaries[spec.name] = detector.summary() | {"seconds": seconds}
    return "\n".join(ear_eeg.findings(summaries))


def test_each_experiment_finds_what_was_played_in_the_time_that_the_demo_advises():
    said = found(36, responds=True)
    assert 4 <= int(re.search(r"Blinks: (\d+) in 36 s", said)[1]) <= 8
    ratio, peak_hz = map(float, re.search(r"([\d.]+) times .* at ([\d.]+) Hz", said).groups())
    assert ratio > 4 and peak_hz == pytest.approx(10, abs=1.5)
    assert re.search("response: found at 40 Hz.*; none at the control", said)
    assert int(re.search(r"Evoked response: found .* at (\d+) ms", said)[1]) == pytest.approx(100, abs=15)


def test_nothing_is_found_in_a_person_who_does_not_respond():
    said = found(36, responds=False)
    assert "not found at 40 Hz" in said and "Evoked response: not found" in said


def test_a_short_run_says_that_it_was_too_short(tmp_path):
    done = bodybus("demo", "ear-eeg", "--seconds", 1, "--port", 0, "--broker-port", 0, "--data-dir", tmp_path)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    for title in ("Alpha", "Auditory steady-state response", "Evoked response"):
        assert f"{title}: too short to tell" in done.stdout
    assert "earbud-1/exg" in done.stdout and "wand-1/exg" in done.stdout
