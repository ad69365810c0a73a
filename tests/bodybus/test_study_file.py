import re

import pytest

from bodybus.runtime.study_file import load_study
from schemas.errors import Problem
from tests.support import needs

STUDY = """name = "cycling"

[[device]]
name = "chest-1"
kind = "wedaq"
address = "127.0.0.1:8081"
subject = "s01"
config = { sample_rate_hz = 500, channels = { 1 = { label = "Cânula", type = "ecg", gain = 12 } } }

[[device]]
name = "stim-1"
kind = "penn-stimulator"
emulate = true
subject = "s01"
limits = { electrode = "macro", area_cm2 = 0.06, max_amplitude_ua = 400 }

[[feature]]
name = "grip"
detector = "level"
source = "chest-1/exg"
channel = 2

[[rule]]
name = "on-grip"
when = { feature = "grip", above = 500.0 }
then = { stimulate = "stim-1", amplitude_ua = 100, width_us = 200, pulses = 30, rate_hz = 100 }
cooldown_s = 0.5
"""


def load(tmp_path, data):
    (path := tmp_path / "study.toml").write_bytes(data)
    return load_study(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_byte_order_mark_and_any_line_ending_are_fine(encoding, newline, tmp_path):
    study = load(tmp_path, STUDY.replace("\n", newline).encode(encoding))
    assert study.device[0].config["channels"]["1"]["label"] == "Cânula"
    assert study == load(tmp_path, STUDY.encode())


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        (
            "gain = 12",
            "gain = 7",
            "device.chest-1.config.channels.1.gain = 7: must be 1, 2, 4, 6, 8, 12 or 24",
        ),
        ('"wedaq"', '"wedak"', 'device.chest-1.kind = "wedak": must be one of brainflow, cyton'),
        (
            "cooldown_s",
            "cooldown",
            "rule.on-grip.cooldown = 0.5: unknown key; the keys are name, when, then, cooldown_s",
        ),
        ('name = "grip"', 'name = "Grip 1"', 'feature.1.name = "Grip 1": must match [a-z0-9]'),
        ('"stim-1"\nkind', '"chest-1"\nkind', 'device name = "chest-1": is used 2 times'),
        ('address = "127.0.0.1:8081"\n', "", "device.chest-1: needs an address, or emulate = true"),
        ("8081", "80810", 'device.chest-1.address = "127.0.0.1:80810"'),
        (
            "emulate = true",
            'emulate = "yes"',
            'device.stim-1.emulate = "yes": must be true, false or a table',
        ),
        ('address = "127.0.0.1:8081"', 'emulate = { replay = "no.edf" }', "device.chest-1.emulate.replay = "),
        ('"level"', '"lvl"', 'feature.grip.detector = "lvl": must be one of level'),
        (
            "chest-1/exg",
            "chest-2/exg",
            'feature.grip.source = "chest-2/exg": its device must be one of chest-1',
        ),
        ("channel = 2", "channel = 0", "feature.grip.channel = 0: must be greater than or equal to 1"),
        ('feature = "grip"', 'feature = "grp"', 'rule.on-grip.when.feature = "grp": must be one of grip'),
        ("amplitude_ua = 100", "amplitude_ua = 500", "is over max_amplitude_ua = 400"),
        (
            "amplitude_ua = 100",
            "amplitude_ua = true",
            "rule.on-grip.then.amplitude_ua = true: must be a valid number",
        ),
        ("500.0", "nan", "rule.on-grip.when.above = NaN: must be a finite number"),
        ("0.5", "0,5", "not valid TOML: Expected newline or end of document after a statement (at line 27"),
        ('"wedaq"', "\u201cwedaq\u201d", "It has a left double quotation mark"),
        pytest.param(STUDY, "\n", "is empty", id="empty"),
        ("[[feature]]", "[feature]", "[feature] must be written [[feature]]"),
        ("[[rule]]", "[[rules]]", "unknown key; the keys are name, subject, device, feature, rule"),
    ],
)
def test_a_mistake_names_the_file_the_key_the_value_and_what_is_allowed(old, new, said, tmp_path):
    with pytest.raises(Problem) as mistake:
        load(tmp_path, STUDY.replace(old, new).encode())
    assert mistake.value.detail.startswith(f"{tmp_path / 'study.toml'}: ")
    assert said in mistake.value.detail


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(Problem, match=r"no\.toml: cannot be read: No such file"):
        load_study(tmp_path / "no.toml")


def test_a_replay_is_found_beside_the_study_file(tmp_path):
    (tmp_path / "ecg.edf").write_bytes(needs.data("ecg/mitdb_100.edf").read_bytes())
    study = load(
        tmp_path, STUDY.replace('address = "127.0.0.1:8081"', 'emulate = { replay = "ecg.edf" }').encode()
    )
    assert study.device[0].emulation.replay == str(tmp_path / "ecg.edf")


@pytest.mark.parametrize("page", ["README.md", "docs/loops.md", "docs/study-file.md"])
def test_the_studies_in_the_docs_load(page, tmp_path):
    blocks = re.findall(r"```toml\n(.*?)```", (needs.ROOT / page).read_text(), re.DOTALL)
    assert load(tmp_path, "\n".join(blocks).encode()).rule
