"""A station's rights, worked out from a study."""

from collections.abc import Sequence

from broker.access.accounts import Enrolment
from schemas.errors import Invalid, invalid, one_of, validate
from schemas.study import Study


def enrolment_for(
    name: str,
    study: Study | None,
    devices: Sequence[str] = (),
    outputs: Sequence[str] = (),
    subjects: Sequence[str] = (),
    listens: Sequence[str] = (),
) -> Enrolment:
    """With no devices named: those that the study gives to this station, or else those it gives to none."""
    specs = {spec.name: spec for spec in study.device} if study else {}
    for device in devices if study else ():
        if device not in specs:
            raise invalid("--device", device, one_of(specs))
    for station in (name, None):
        devices = devices or [key for key, spec in specs.items() if spec.station == station]
    if not devices and not listens:
        raise Invalid(
            f"{name} has nothing to be enrolled for: give a study with devices, --device or --listen"
        )
    worn = [subject for key in devices if key in specs and (subject := specs[key].subject)]
    table = {
        "devices": devices,
        "outputs": [*outputs, *(_paired(study, devices) if study else ())],
        "subjects": [*subjects, *worn],
        "listens": listens,
    }
    return validate(
        Enrolment, {"name": name} | {key: list(dict.fromkeys(each)) for key, each in table.items()}
    )


def _paired(study: Study, devices: Sequence[str]) -> list[str]:
    sources = {feature.name: feature.device for feature in study.feature}
    return [
        output
        for rule in study.rule
        if (output := rule.then.stimulate)
        and output not in devices
        and rule.placement == "auto"
        and all(sources.get(feature) in devices for feature in rule.features)
    ]
