"""Checks on one train against an output's limits. docs/gate.md gives the formulae and their sources."""

import math
from collections.abc import Iterator, Mapping

from schemas.base import Json
from schemas.errors import FieldError, invalid_fields
from schemas.stimulation import Limits, Output, Train

# Keeps a value that equals its limit from being refused for a rounding error.
_SLACK = 1 + 1e-9
_AMPLITUDES = ("amplitude_ua", "return_amplitude_ua")
_WIDTHS = ("width_us", "return_width_us")
_NOT_FOR_TRIGGERS = {key: field.default for key, field in Train.model_fields.items() if key != "code"}
DEFAULT_BLANK_MS = 50


def round_train(train: Train, output: Output) -> Train:
    """The train as the device will give it."""
    if output.type == "trigger":
        return train

    def to_step(value: float | None, step: float) -> float | None:
        return None if value is None else round(value / step) * step

    rounded: Json = {key: to_step(getattr(train, key), output.amplitude_step_ua) for key in _AMPLITUDES}
    rounded |= {key: to_step(getattr(train, key), output.time_step_us) for key in (*_WIDTHS, "gap_us")}
    if train.rate_hz:
        rounded["rate_hz"] = 1e6 / (to_step(1e6 / train.rate_hz, output.time_step_us) or output.time_step_us)
    return train.model_copy(update=rounded)


def figures(train: Train, limits: Limits) -> dict[str, float]:
    """Charge and its relatives, for the worst phase of a rounded train."""
    charges_uc = [amplitude * width / 1e6 for amplitude, width in train.phases]
    if not charges_uc or not (worst_uc := max(charges_uc)):
        return {}
    # A single pulse is judged as if it came as often as the gate allows.
    rate_hz = max(train.rate_hz or 0, limits.max_per_s) if train.pulses > 1 else limits.max_per_s
    result = {
        "charge_nc": worst_uc * 1000,
        "total_uc": worst_uc * train.pulses,
        "net_na": abs(charges_uc[0] - sum(charges_uc[1:])) * rate_hz * 1000,
        "duration_s": train.duration_s,
    }
    if limits.area_cm2:
        result["density_uc_cm2"] = worst_uc / limits.area_cm2
        result["k"] = math.log10(worst_uc / limits.area_cm2) + math.log10(worst_uc)
        mean_square = (
            sum((amplitude / 1000) ** 2 * width / 1e6 for amplitude, width in train.phases) * rate_hz
        )
        result["rms_ma_cm2"] = math.sqrt(mean_square) / limits.area_cm2
    return result


def missing_electrode_data(limits: Limits, output: Output) -> str | None:
    needs = {
        None: ("electrode",),
        "micro": (),
        "macro": ("area_cm2",),
        "skin": ("area_cm2", "max_amplitude_ua", "max_width_us"),
    }[limits.electrode]
    missing = [f"limits.{key}" for key in needs if getattr(limits, key) is None]
    if output.type == "current" and missing:
        return f"no electrode data: state {' and '.join(missing)}"
    return None


def violations(
    train: Train, output: Output, limits: Limits, impedances: Mapping[int, float] | None = None
) -> list[FieldError]:
    """Every limit that a rounded train is beyond. Compliance is checked where impedances are given."""
    if output.type == "trigger":
        if _NOT_FOR_TRIGGERS.items() <= vars(train).items():
            return []
        extra = (key for key, default in _NOT_FOR_TRIGGERS.items() if getattr(train, key) != default)
        return [FieldError(key, getattr(train, key), "a trigger box takes only code") for key in extra]
    if errors := list(_beyond_the_device(train, output)):
        return errors
    if reason := missing_electrode_data(limits, output):
        errors.append(FieldError("limits", None, reason))
    errors += _beyond_the_limits(train, output, limits)
    if impedances is not None:
        ohms = impedances.get(train.channel, math.inf)
        volts = max(amplitude for amplitude, _ in train.phases) * ohms / 1e6
        if ohms < limits.min_impedance_ohm:
            reason = f"{ohms:.4g} Ω is under min_impedance_ohm = {limits.min_impedance_ohm:g}"
            errors.append(FieldError("channel", train.channel, reason))
        elif not volts <= output.compliance_v * _SLACK:
            reason = (
                f"needs {volts:.4g} V into {ohms:.4g} Ω, over the compliance of {output.compliance_v:g} V"
            )
            errors.append(FieldError("amplitude_ua", train.amplitude_ua, reason))
    return errors


def _beyond_the_device(train: Train, output: Output) -> Iterator[FieldError]:
    for key in ("amplitude_ua", "width_us", *(["rate_hz"] if train.pulses > 1 else [])):
        if getattr(train, key) is None:
            yield FieldError(key, None, "is required")
    ranges = {
        **dict.fromkeys(_AMPLITUDES, (output.amplitude_step_ua, output.max_amplitude_ua)),
        **dict.fromkeys(_WIDTHS, (output.time_step_us, output.max_width_us)),
        "gap_us": (0, output.max_width_us),
        "channel": (1, output.channels),
        "pulses": (1, output.max_pulses),
        "rate_hz": (1e6 / output.max_period_us, 1e6 / max(train.pulse_us, 1)),
    }
    for key, (least, most) in ranges.items():
        value = getattr(train, key)
        if value is not None and not least / _SLACK <= value <= most * _SLACK:
            yield FieldError(
                key, value, f"as rounded, is outside the device's range of {least:.4g} to {most:.6g}"
            )


def _beyond_the_limits(train: Train, output: Output, limits: Limits) -> Iterator[FieldError]:
    measured = figures(train, limits)
    checks = [
        ("amplitude_ua", "amplitude", max(amplitude for amplitude, _ in train.phases), "max_amplitude_ua"),
        ("width_us", "width", max(width for _, width in train.phases), "max_width_us"),
        ("rate_hz", "pulse rate", train.rate_hz if train.pulses > 1 else None, "max_rate_hz"),
        ("pulses", "train length", train.duration_s, "max_train_s"),
        ("pulses", "charge of the train", measured["total_uc"], "max_total_uc"),
    ]
    if limits.electrode == "macro":
        checks.append(
            ("amplitude_ua", "charge density", measured.get("density_uc_cm2"), "max_density_uc_cm2")
        )
        checks.append(("amplitude_ua", "Shannon k", measured.get("k"), "max_k"))
    elif limits.electrode == "micro":
        checks.append(("amplitude_ua", "charge of a phase", measured["charge_nc"], "max_charge_nc"))
    elif limits.electrode == "skin":
        checks.append(("amplitude_ua", "rms current density", measured.get("rms_ma_cm2"), "max_rms_ma_cm2"))
    if train.shape == "biphasic":
        checks.append(("amplitude_ua", "net direct current", measured["net_na"], "max_net_na"))
    elif not (output.blocking_capacitor and limits.allow_monophasic):
        yield FieldError(
            "shape", train.shape, "needs a device with a blocking capacitor, and allow_monophasic"
        )
    for key, what, value, limit in checks:
        most = getattr(limits, limit)
        if value is not None and most is not None and value > most + abs(most) * (_SLACK - 1):
            yield FieldError(key, getattr(train, key), f"{what} {value:.4g} is over {limit} = {most:g}")


def tighten(ceiling: Limits | None, wanted: Limits | None) -> Limits:
    """The limits in force. Raises `Invalid` for any that is looser than the ceiling."""
    if ceiling is None or wanted is None:
        return wanted or ceiling or Limits()
    given = {key: getattr(wanted, key) for key in wanted.given()}
    errors = []
    for key, value in given.items():
        bound = getattr(ceiling, key)
        if key == "blank_ms" and bound is None:
            bound = DEFAULT_BLANK_MS if ceiling.electrode else 0
        if bound is None or value == bound:
            continue
        at_least = key in ("min_impedance_ohm", "blank_ms")
        if key == "electrode" or (value < bound if at_least else value > bound):
            reason = f"the agent's study file sets {bound}; it can be tightened here, never loosened"
            errors.append(FieldError(f"limits.{key}", value, reason))
    if errors:
        raise invalid_fields(errors)
    return ceiling.model_copy(update=given)


def blank_s(limits: Limits, output: Output) -> float:
    """How long after a train its subject's detectors stay blanked. 0 for a trigger: no blanking at all."""
    default_ms = DEFAULT_BLANK_MS if output.type == "current" else 0
    return (default_ms if limits.blank_ms is None else limits.blank_ms) / 1000
