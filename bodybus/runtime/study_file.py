"""Reading a study file, and finding what is wrong with it before anything starts."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from biosignals.loops.checks import Facts, check_feature, check_rule
from biosignals.loops.limits import tighten
from biosignals.text import decode_text
from node_agents.kinds import check_spec
from node_agents.preparation import make_emulator
from schemas.bounds import MAX_STUDY_BYTES
from schemas.devices import DeviceSpec
from schemas.errors import FieldError, Invalid, Problem, invalid, invalid_fields
from schemas.study import Study, parse_study


def load_study(path: Path, *, serves_devices: bool = True) -> Study:
    """Without `serves_devices`, the files that emulators replay need not be on this machine."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_STUDY_BYTES + 1)
    except OSError as error:
        raise Invalid(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > MAX_STUDY_BYTES:
        raise Invalid(f"{path}: is over the limit of {MAX_STUDY_BYTES} bytes for a study file")
    text = decode_text(data, str(path))
    if not text.strip():
        raise Invalid(f"{path}: is empty. To start with no study, give no file")
    try:
        study = parse_study(text)
        study = study.model_copy(
            update={"device": tuple(_anchored(each, path.parent) for each in study.device)}
        )
        check_study(study, serves_devices)
    except Problem as problem:
        lines = [str(error) for error in problem.errors] or [problem.detail]
        raise Invalid("\n".join(f"{path}: {line}" for line in lines), problem.errors) from None
    return study


def check_study(study: Study, serves_devices: bool = True) -> None:
    errors: list[FieldError] = []
    devices: dict[str, Facts] = {}
    addresses: dict[object, DeviceSpec] = {}
    for spec in study.device:
        devices[spec.name] = Facts(spec.subject)
        with _collecting(errors, "device", spec.name):
            kind, _ = check_spec(spec)
            if (
                spec.address
                and addresses.setdefault((spec.kind, spec.address, spec.station), spec) is not spec
            ):
                raise invalid("address", spec.address, "is the address of another device too")
            if serves_devices and spec.emulation and (spec.emulation.replay or spec.emulation.options):
                make_emulator(spec, kind, 0.0)
            devices[spec.name] = Facts(spec.subject, None, True, kind.output, tighten(spec.limits, None))
    for feature in study.feature:
        with _collecting(errors, "feature", feature.name):
            check_feature(feature, devices)
    features = {feature.name: feature for feature in study.feature}
    for rule in study.rule if not errors else ():
        with _collecting(errors, "rule", rule.name):
            check_rule(rule, features, devices)
    if errors:
        raise invalid_fields(errors)


@contextlib.contextmanager
def _collecting(errors: list[FieldError], table: str, name: str) -> Iterator[None]:
    try:
        yield
    except Problem as problem:
        found = problem.errors or [FieldError("", None, problem.detail)]
        errors += [
            FieldError(f"{table}.{name}.{each.field}".rstrip("."), each.value, each.limit) for each in found
        ]


def _anchored(spec: DeviceSpec, folder: Path) -> DeviceSpec:
    """A file to replay is found from the study file, wherever the command is run."""
    emulation = spec.emulation
    if emulation is None or not emulation.replay or emulation.replay.endswith(":"):
        return spec
    replay = Path(emulation.replay).expanduser()
    beside = folder / replay
    found = replay if replay.exists() and not beside.exists() else beside
    return spec.model_copy(update={"emulate": emulation.model_copy(update={"replay": str(found.absolute())})})
