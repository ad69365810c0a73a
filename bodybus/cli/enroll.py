"""Enrolling a station on another host: `enroll` beside the broker, and `join` on that host."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bodybus.cli.options import DEFAULT_DATA_DIR, AsJson, DataDir

if TYPE_CHECKING:
    from broker.access.accounts import Enrolment

StationName = Annotated[str, Argument(help="The station's name.")]


def enroll(
    name: StationName,
    study: Annotated[
        Path | None, Argument(help="Its devices, subjects and pairs are taken from here.", show_default=False)
    ] = None,
    device: Annotated[list[str] | None, Option(help="A device that it serves; may be repeated.")] = None,
    output: Annotated[list[str] | None, Option(help="An output elsewhere that its rules may fire.")] = None,
    subject: Annotated[list[str] | None, Option(help="A subject whom its study file may name.")] = None,
    listen: Annotated[list[str] | None, Option(help="An MQTT topic filter that it may read.")] = None,
    into: Annotated[Path | None, Option(help="Join at once, in this data folder of the station's.")] = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    as_json: AsJson = False,
) -> None:
    """Give a station credentials for its own devices, or change its rights. Run it beside the broker."""
    from bodybus.runtime.enrolling import enrolment_for
    from bodybus.runtime.study_file import load_study
    from broker.access.accounts import Roster
    from broker.access.passes import issue_pass, keep_pass
    from broker.access.postings import postings

    loaded = load_study(study, serves_devices=False) if study else None
    wanted = enrolment_for(name, loaded, device or (), output or (), subject or (), listen or ())
    enrolment = Roster(data_dir).enrol(wanted)
    given = issue_pass(data_dir, enrolment)
    _say(f"{name} is enrolled: {_rights(enrolment)}.")
    _refresh_mosquitto(data_dir)
    if not any(each.public for each in postings(data_dir)):
        _say(f"No broker of {data_dir} has listened beyond loopback: other hosts need it run with --host.")
    if into:
        keep_pass(into, given)
    if as_json:
        print(json.dumps({**enrolment.plain(), "brokers": given.brokers, "code": given.code()}))
    elif not enrolment.devices:
        print(f"MQTT user: {name}\nMQTT password: {enrolment.password}\nBroker: {', '.join(given.brokers)}")
    elif not into:
        _say("On its host, run this. The code is a secret.")
        print(f"bodybus join {given.code()}")


def join(
    code: Annotated[str, Argument(envvar="BODYBUS_ENROLMENT", help="From `bodybus enroll`; - reads stdin.")],
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Keep an enrolment, which `bodybus agent` then uses."""
    from broker.access.passes import keep_pass, parse_code

    given = parse_code(sys.stdin.read(1 << 20) if code == "-" else code)
    keep_pass(data_dir, given)
    print(
        f"Agents in {data_dir} are now station {given.name}, for {', '.join(given.devices) or 'no device'}."
    )


def enrolled(data_dir: DataDir = DEFAULT_DATA_DIR, as_json: AsJson = False) -> None:
    """List the enrolled stations and their rights."""
    from broker.access.accounts import Roster

    enrolments = Roster(data_dir).enrolments().values()
    if as_json:
        print(json.dumps([each.model_dump(exclude={"password"}) for each in enrolments]))
    else:
        print("\n".join(f"{each.name}: {_rights(each)}" for each in enrolments) or f"None in {data_dir}.")


def unenroll(name: StationName, data_dir: DataDir = DEFAULT_DATA_DIR) -> None:
    """Revoke a station's credentials. A running embedded broker disconnects it."""
    from broker.access.accounts import Roster

    Roster(data_dir).revoke(name)
    print(f"The credentials of {name} are revoked.")
    _refresh_mosquitto(data_dir)


def _rights(enrolment: "Enrolment") -> str:
    lists = {
        "serves": enrolment.devices,
        "for": enrolment.subjects,
        "is paired with": enrolment.outputs,
        "reads": enrolment.listens,
    }
    return "; ".join(f"{verb} {', '.join(names)}" for verb, names in lists.items() if names)


def _refresh_mosquitto(data_dir: Path) -> None:
    from broker.access.mosquitto import refresh

    if folder := refresh(data_dir):
        _say(f"Mosquitto's files in {folder} are rewritten: send it SIGHUP, so that it reads them.")


def _say(line: str) -> None:
    """Standard output carries only what a script would want."""
    print(line, file=sys.stderr, flush=True)


PANEL = "Access"
COMMANDS = (enroll, join, enrolled, unenroll)
