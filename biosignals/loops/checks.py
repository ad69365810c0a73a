"""What can be known to be wrong with a feature or a rule before it runs."""

from collections.abc import Mapping
from dataclasses import dataclass

from biosignals.detectors.registry import detector_class
from biosignals.loops.features import detector_for
from biosignals.loops.limits import round_train, violations
from biosignals.loops.rules import mapped_train
from schemas.errors import FieldError, invalid, invalid_fields, one_of, validate
from schemas.rules import Condition, FeatureSpec, RuleSpec, Then
from schemas.stimulation import Limits, Output
from schemas.streams import Stream


@dataclass(frozen=True)
class Facts:
    """About one device. Until it has described itself, `streams` is None and less can be checked."""

    subject: str | None
    streams: Mapping[str, Stream] | None = None
    described: bool = False
    output: Output | None = None
    limits: Limits | None = None


def check_feature(spec: FeatureSpec, devices: Mapping[str, Facts]) -> None:
    """The first call for a detector imports it, which blocks."""
    validate(detector_class(spec.detector).Settings, spec.settings, "settings")
    if spec.device not in devices:
        raise invalid("source", spec.source, f"its device {one_of(devices)}")
    if (streams := devices[spec.device].streams) is not None:
        if spec.stream not in streams:
            raise invalid("source", spec.source, one_of(f"{spec.device}/{name}" for name in streams))
        detector_for(spec, streams[spec.stream])


def check_rule(rule: RuleSpec, features: Mapping[str, FeatureSpec], devices: Mapping[str, Facts]) -> None:
    when, then = rule.when, rule.then
    for number, condition in enumerate(when.conditions):
        where = "when" if when.feature else f"when.{'all' if when.all else 'any'}.{number}"
        _check_condition(condition, where, features, follows_values=then.map is not None)
    key, target = ("stimulate", then.stimulate) if then.stimulate else ("device", then.device)
    if target is None:
        return
    if target not in devices:
        raise invalid(f"then.{key}", target, one_of(devices))
    facts = devices[target]
    sources = (devices.get(features[name].device) for name in rule.features)
    others = {source.subject for source in sources if source} - {None, facts.subject}
    if then.stimulate and facts.subject and others and not rule.cross_subject:
        reason = (
            f"it belongs to {facts.subject} and the signal to {others.pop()}; that needs cross_subject = true"
        )
        raise invalid("then.stimulate", target, reason)
    if then.stimulate and facts.described:
        if facts.output is None:
            raise invalid("then.stimulate", target, one_of(name for name in devices if devices[name].output))
        if errors := _beyond_limits(then, facts.output, facts.limits or Limits()):
            raise invalid_fields(
                [FieldError(f"then.{each.field}", each.value, each.limit) for each in errors]
            )


def _check_condition(
    condition: Condition, where: str, features: Mapping[str, FeatureSpec], follows_values: bool
) -> None:
    if condition.feature not in features:
        raise invalid(f"{where}.feature", condition.feature, one_of(features))
    name = features[condition.feature].detector
    detector = detector_class(name)
    if condition.value and condition.value not in detector.extra_names:
        raise invalid(f"{where}.value", condition.value, one_of(detector.extra_names))
    if not (condition.is_threshold or follows_values):
        if not detector.event_labels:
            raise invalid(f"{where}.feature", condition.feature, f"{name} has no events: give above or below")
        if condition.event not in (None, *detector.event_labels):
            raise invalid(f"{where}.event", condition.event, one_of(detector.event_labels))


def _beyond_limits(then: Then, output: Output, limits: Limits) -> list[FieldError]:
    trains = (
        [mapped_train(then, then.map, level) for level in then.map.output]
        if then.map
        else [(then.train, 0.0)]
    )
    errors = []
    for train, interval_s in trains:
        rounded = round_train(train, output)
        # Missing electrode data stops arming. It need not stop a rule from being drafted.
        errors += [error for error in violations(rounded, output, limits) if error.field != "limits"]
        if interval_s and (duty := rounded.duration_s / interval_s) > limits.max_duty:
            errors.append(FieldError("map", None, f"duty {duty:.2f} is over max_duty = {limits.max_duty:g}"))
        if interval_s and 1 / interval_s > limits.max_per_s:
            reason = f"{1 / interval_s:.3g} trains a second is over max_per_s = {limits.max_per_s:g}"
            errors.append(FieldError("map.every_s", None, reason))
    return list({str(error): error for error in errors}.values())
