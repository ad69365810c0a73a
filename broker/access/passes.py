"""What an enrolled station is given: its credentials, and how to know its broker. It travels as one word."""

import base64
import json
import zlib
from pathlib import Path

from pydantic import Field

from broker.access.accounts import Enrolment
from broker.access.files import access_folder, read_json, write_json
from broker.access.postings import is_running, postings
from broker.access.tls import BROKER_NAME, Trust, client_context, read_ca
from broker.endpoint import parse_endpoints, url_host
from schemas.base import Model, Name
from schemas.errors import Invalid, Problem, Unavailable, validate

_PREFIX = "bodybus1."
_MOST_BYTES = 1 << 20


class Pass(Model):
    name: Name
    password: str = Field(repr=False)
    devices: tuple[Name, ...]
    #: Where the broker was at the enrolment. Only these may be used without TLS, and only if they say mqtt://.
    brokers: tuple[str, ...]
    trust: Trust

    def code(self) -> str:
        packed = zlib.compress(json.dumps(self.plain(), separators=(",", ":")).encode(), 9)
        return _PREFIX + base64.urlsafe_b64encode(packed).decode().rstrip("=")


def issue_pass(data_dir: Path, enrolment: Enrolment) -> Pass:
    posted = postings(data_dir)
    running = [each for each in posted if is_running(data_dir, each)]
    # An address without TLS proves nothing, so it is given out only while our broker is there.
    known = running or [each for each in posted if each.trust]
    trust = next((each.trust for each in known if each.trust), None)
    if trust is None:
        from broker.access.certificates import authority

        trust = Trust(name=BROKER_NAME, ca=read_ca(authority(data_dir)))
    urls = [
        f"{'mqtts' if each.trust else 'mqtt'}://{url_host(host)}:{each.port}"
        for each in known
        for host in each.public or each.hosts[:1]
    ]
    return Pass(
        name=enrolment.name,
        password=enrolment.password,
        devices=enrolment.devices,
        brokers=tuple(urls),
        trust=trust,
    )


def parse_code(code: str) -> Pass:
    """A terminal may have broken it into lines. It is a secret, so no error repeats it."""
    try:
        packed = base64.urlsafe_b64decode("".join(code.split()).removeprefix(_PREFIX) + "==")
        unpacker = zlib.decompressobj()
        document = json.loads(unpacker.decompress(packed, _MOST_BYTES))
        if unpacker.eof:
            return _checked(document)
    except (ValueError, OSError, RecursionError, zlib.error, Problem):
        pass
    raise Invalid(
        f"that is not a whole code from `bodybus enroll`: it is one word, and starts with {_PREFIX}"
    )


def keep_pass(data_dir: Path, given: Pass) -> None:
    write_json(_path(data_dir), given.plain())


def kept_pass(data_dir: Path) -> Pass | None:
    try:
        return _checked(document) if (document := read_json(_path(data_dir))) else None
    except (Invalid, ValueError, OSError):
        raise Unavailable(f"{_path(data_dir)} is damaged: run `bodybus join` again") from None


def _checked(document: object) -> Pass:
    given = validate(Pass, document)
    client_context(given.trust.ca, given.trust.name)
    for url in given.brokers:
        parse_endpoints(url)
    return given


def _path(data_dir: Path) -> Path:
    return access_folder(data_dir) / "enrolment.json"
