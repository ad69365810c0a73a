"""The same accounts and rights, as Mosquitto's files."""

import base64
import contextlib
import getpass
import hashlib
import secrets
from pathlib import Path

from broker.access.accounts import Roster
from broker.access.files import locked, write_private
from broker.access.guarded import posting_for
from broker.access.postings import post, postings
from broker.access.rights import mosquitto_acl, users_of
from broker.access.tls import Tls
from schemas.bounds import MAX_FRAME_BYTES

_MEMBER = "mosquitto"
#: As mosquitto_passwd has it. The passwords are random, so more would add nothing.
_ITERATIONS = 101


def write_settings(data_dir: Path, folder: Path, host: str, port: int, tls: Tls) -> Path:
    """The path of mosquitto.conf. All that it names is in the same folder."""
    folder, identity = folder.absolute(), tls.for_broker(data_dir, host, _MEMBER)
    lines = [
        "# Written by `bodybus broker --mosquitto`, which overwrites it.",
        "allow_anonymous false",
        f"password_file {folder / 'passwords'}",
        f"acl_file {folder / 'acl'}",
        f"message_size_limit {MAX_FRAME_BYTES}",
        f"max_packet_size {MAX_FRAME_BYTES + 4096}",
        "set_tcp_nodelay true",
    ]
    with contextlib.suppress(KeyError, OSError):
        # Started as root, it would become a user who cannot read these files.
        lines.append(f"user {getpass.getuser()}")
    lines.append(f"listener {port} {host}")
    if identity:
        for key, source, name in (
            ("certfile", identity.certificate, "server.pem"),
            ("keyfile", identity.key, "server.key"),
        ):
            write_private(folder / name, source.read_text(encoding="ascii", errors="ignore"))
            lines.append(f"{key} {folder / name}")
    _write_accounts(data_dir, folder)
    write_private(folder / "mosquitto.conf", "\n".join(lines) + "\n")
    post(
        data_dir,
        posting_for(_MEMBER, host, port, tls, identity).model_copy(update={"mosquitto": str(folder)}),
    )
    return folder / "mosquitto.conf"


def refresh(data_dir: Path) -> Path | None:
    """After a change of enrolments. The folder that was rewritten, if there is one."""
    folder = next((Path(each.mosquitto) for each in postings(data_dir) if each.mosquitto), None)
    if folder:
        _write_accounts(data_dir, folder)
    return folder


def _write_accounts(data_dir: Path, folder: Path) -> None:
    with locked(folder / "acl"):
        accounts = Roster(data_dir).ensure()
        write_private(folder / "acl", mosquitto_acl(accounts))
        lines = (f"{user.name}:{_hashed(user.password)}\n" for user in users_of(accounts))
        write_private(folder / "passwords", "".join(lines))


def _hashed(password: str) -> str:
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ITERATIONS)
    return f"$7${_ITERATIONS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"
