import itertools

import pytest

from biosignals.loops.gate import Envelope, Gate, Repeated
from biosignals.loops.limits import figures, round_train, tighten, violations
from schemas.errors import Invalid, Problem, validate
from schemas.messages import Cause, FireRequest, Pair
from schemas.stimulation import Limits, Output, Train

STRONG = Output(
    type="current", max_amplitude_ua=50_000, max_width_us=1000, max_pulses=10_000, compliance_v=15
)
MACRO = {"electrode": "macro", "area_cm2": 0.06}
PULSE = {"amplitude_ua": 100, "width_us": 200}


def limits_broken(train, limits, impedances=None, output=STRONG):
    return " ".join(error.limit for error in violations(Train(**train), output, Limits(**limits), impedances))


@pytest.mark.parametrize(
    ("amplitude_ua", "width_us", "area_cm2", "charge_uc", "density", "k", "broken"),
    [
        (3000, 60, 0.06, 0.18, 3.0, -0.27, set()),
        (10_000, 200, 0.06, 2, 33.3, 1.82, {"max_density_uc_cm2", "max_k"}),
        (20_000, 300, 0.5, 6, 12, 1.86, {"max_k"}),
    ],
)
def test_macro_vectors(amplitude_ua, width_us, area_cm2, charge_uc, density, k, broken):
    train, limits = (
        {"amplitude_ua": amplitude_ua, "width_us": width_us},
        {"electrode": "macro", "area_cm2": area_cm2},
    )
    measured = figures(Train(**train), Limits(**limits))
    assert measured["charge_nc"] / 1000 == pytest.approx(charge_uc)
    assert (round(measured["density_uc_cm2"], 1), round(measured["k"], 2)) == (density, k)
    assert {word for word in limits_broken(train, limits).split() if word.startswith("max_")} == broken


def test_micro_vector():
    assert "5 is over max_charge_nc = 4" in limits_broken(
        {"amplitude_ua": 25, "width_us": 200}, {"electrode": "micro"}
    )
    assert not limits_broken({"amplitude_ua": 20, "width_us": 200}, {"electrode": "micro"})


def test_charge_balance_vector():
    train = {"amplitude_ua": 1000, "return_amplitude_ua": 990, "width_us": 200, "pulses": 10, "rate_hz": 100}
    assert limits_broken(train, MACRO) == "net direct current 200 is over max_net_na = 100"


def test_compliance_vector():
    assert "needs 20 V" in limits_broken({"amplitude_ua": 2000, "width_us": 60}, MACRO, {1: 10_000})
    assert not limits_broken({"amplitude_ua": 1500, "width_us": 60}, MACRO, {1: 10_000})


def test_the_worst_phase_counts():
    train = {"amplitude_ua": 100, "width_us": 400, "return_amplitude_ua": 400, "return_width_us": 100}
    assert "amplitude 400 is over" in limits_broken(train, MACRO | {"max_amplitude_ua": 300})


def test_values_are_checked_as_the_device_rounds_them():
    output = STRONG.model_copy(update={"amplitude_step_ua": 1000 / 63})
    rounded = round_train(Train(amplitude_ua=390, width_us=200), output)
    assert rounded.amplitude_ua == pytest.approx(396.8, abs=0.1)
    assert violations(rounded, output, Limits(**MACRO, max_amplitude_ua=395))
    assert violations(round_train(Train(amplitude_ua=5, width_us=200), output), output, Limits(**MACRO))


def test_skin_needs_caps_and_limits_rms_density():
    skin = {"electrode": "skin", "area_cm2": 1}
    assert "limits.max_amplitude_ua and limits.max_width_us" in limits_broken(PULSE, skin)
    train = {"amplitude_ua": 10_000, "width_us": 400, "pulses": 10, "rate_hz": 100}
    assert "2.828 is over max_rms_ma_cm2" in limits_broken(
        train, skin | {"max_amplitude_ua": 2e4, "max_width_us": 500}
    )


@pytest.mark.parametrize(("capacitor", "allowed"), list(itertools.product([False, True], repeat=2)))
def test_a_single_phase_needs_a_capacitor_and_consent(capacitor, allowed):
    output = STRONG.model_copy(update={"blocking_capacitor": capacitor})
    broken = limits_broken(
        PULSE | {"shape": "monophasic"}, MACRO | {"allow_monophasic": allowed}, output=output
    )
    assert bool(broken) != (capacitor and allowed)


def test_k_can_never_be_set_to_the_damage_level():
    with pytest.raises(Invalid, match=r"max_k = 1\.85"):
        validate(Limits, {"max_k": 1.85})


@pytest.mark.parametrize(
    "looser",
    [
        {"max_amplitude_ua": 500},
        {"area_cm2": 1},
        {"electrode": "skin"},
        {"max_per_s": 11},
        {"min_impedance_ohm": 1},
        {"allow_monophasic": True},
        {"blank_ms": 0},
    ],
)
def test_a_ceiling_can_be_tightened_and_never_loosened(looser):
    ceiling = Limits(**MACRO, max_amplitude_ua=400)
    tighter = tighten(ceiling, Limits(max_width_us=100))
    assert (tighter.max_width_us, tighter.max_amplitude_ua, tighter.area_cm2) == (100, 400, 0.06)
    with pytest.raises(Invalid, match=f"limits.{next(iter(looser))}"):
        tighten(ceiling, Limits(**looser))


class Armed:
    def __init__(self, **limits):
        self.gate, self._ids = Gate(STRONG, Limits(**MACRO, **limits)), itertools.count()
        self.gate.pairs = {"r": Pair(sender="sensor", digest="d")}
        self.gate.renew(1000, 0)
        self.gate.arm(100, 10, 0, {1: 1000})

    def ask(self, at_s, train=PULSE, request=None, **envelope):
        """The refusal, or None."""
        envelope = {
            "id": next(self._ids),
            "sender": "sensor",
            "issued_ns": 11,
            "deadline_s": at_s + 0.5,
        } | envelope
        try:
            self.gate.admit(FireRequest(train=Train(**train), **request or {}), Envelope(**envelope), at_s)
        except Problem as problem:
            return problem
        return None


def test_no_electrode_data_no_arming():
    gate = Gate(STRONG, Limits())
    gate.renew(10, 0)
    with pytest.raises(Problem, match="no electrode data"):
        gate.arm(10, 1, 0, {})


def test_arming_ends_and_nothing_revives_it():
    assert "arming expired" in Armed().ask(100).detail
    armed = Armed()
    armed.gate.arm(5000, 12, 0, {1: 1000})
    armed.gate.renew(2000, 1000.1)
    assert "heartbeat" in armed.ask(1000.2).detail


def test_a_delayed_arming_cannot_undo_a_stop():
    armed = Armed()
    armed.gate.disarm("stop", issued_ns=20)
    with pytest.raises(Problem, match="overtaken"):
        armed.gate.arm(100, 19, 1, {1: 1000})


def test_changing_a_limit_disarms():
    armed = Armed()
    armed.gate.set_limits(Limits(**MACRO))
    assert armed.ask(1) is None
    armed.gate.set_limits(Limits(**MACRO, max_per_s=5))
    assert "a limit was changed" in armed.ask(2).detail


def test_low_impedance_latches_a_fault():
    gate = Armed().gate
    with pytest.raises(Problem, match="min_impedance_ohm"):
        gate.arm(10, 20, 1, {1: 20})
    with pytest.raises(Problem, match="latched"):
        gate.arm(10, 21, 2, {1: 1000})


def test_requests_that_never_stimulate():
    armed = Armed()
    assert "retained" in armed.ask(1, retained=True).detail
    assert "late" in armed.ask(1, deadline_s=0.9).detail
    assert "late" in armed.ask(1, deadline_s=1e9).detail
    assert "older than this arming" in armed.ask(1, issued_ns=9).detail
    assert "unpaired" in armed.ask(1, request={"rule": "r", "digest": "old"}).detail
    assert "unpaired" in armed.ask(1, request={"rule": "r", "digest": "d"}, sender="other").detail
    assert armed.ask(1, request={"rule": "r", "digest": "d"}, id=99) is None
    assert isinstance(armed.ask(1.2, id=99), Repeated)


def test_a_sample_from_during_a_train_never_stimulates():
    armed, train = Armed(), PULSE | {"pulses": 11, "rate_hz": 100}
    cause = Cause(feature="f", source="a/exg", index=0, time_ns=0, biopotential=True)
    assert armed.ask(1, train) is None
    assert "busy" in armed.ask(1.05).detail
    assert "blanked" in armed.ask(1.3, request={"cause": cause}, cause_s=1.14).detail
    assert armed.ask(1.3, request={"cause": cause}, cause_s=1.16) is None


def test_rate_duty_and_total_are_summed():
    armed = Armed(max_per_s=3)
    assert [armed.ask(at_s) is None for at_s in (1, 1.1, 1.2, 1.9, 2.01, 2.05)] == [True] * 3 + [
        False,
        True,
        False,
    ]
    armed = Armed(max_per_s=0.5)
    assert [armed.ask(at_s) is None for at_s in (1, 2.5, 3.01)] == [True, False, True]
    armed, second = Armed(max_duty=0.25), PULSE | {"pulses": 101, "rate_hz": 100}
    assert [armed.ask(at_s, second) is None for at_s in (1, 3, 5, 12)] == [True, True, False, True]
    armed = Armed(max_total_uc=5)
    assert [armed.ask(at_s, second) is None for at_s in (1, 3)] == [True, True]
    assert "max_total_uc" in armed.ask(5, second).detail
