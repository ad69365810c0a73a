"""What a server shows, and what its clients check it against. Nothing here can switch the check off."""

import re
import socket
import ssl
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from broker.access.files import access_folder
from broker.endpoint import is_loopback, reachable_host
from broker.mdns import addresses_of
from schemas.base import Model
from schemas.errors import Invalid, invalid

#: In each certificate generated for a broker, so that it can prove who it is at any address.
BROKER_NAME = "broker.bodybus.invalid"
_HOST = re.compile("[a-z0-9]([a-z0-9._:-]{0,251}[a-z0-9])?")


class Trust(Model):
    """A broker has proved who it is once it shows a certificate for `name`, signed by `ca`."""

    name: str
    #: PEM. None: the system's authorities.
    ca: str | None = None


@dataclass(frozen=True)
class Identity:
    certificate: Path
    key: Path
    #: The file that clients verify it against. None: the system's authorities.
    ca: Path | None
    name: str

    @property
    def trust(self) -> Trust:
        return Trust(name=self.name, ca=read_ca(self.ca))


@dataclass(frozen=True)
class Tls:
    """The command line's options."""

    #: None: TLS for a broker beyond loopback, and for whatever has been given a certificate.
    wanted: bool | None = None
    certificate: Path | None = None
    key: Path | None = None
    ca: Path | None = None
    #: Further names or addresses by which others reach this machine.
    aliases: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if (self.certificate is None) != (self.key is None):
            raise Invalid("--tls-cert and --tls-key go together")
        if self.certificate and self.wanted is False:
            raise Invalid("--no-tls and --tls-cert contradict each other")
        for alias in self.aliases:
            if not _HOST.fullmatch(alias):
                raise invalid("--alias", alias, "must be a host's name, in lower case, or an address")
        read_ca(self.ca)

    def for_http(self, data_dir: Path, host: str) -> Identity | None:
        return self._identity(data_dir, "http", self.hosts(host), True) if self.wanted or self.key else None

    def for_broker(self, data_dir: Path, host: str, member: str) -> Identity | None:
        if self.wanted or self.key or (self.wanted is None and not is_loopback(host)):
            return self._identity(data_dir, f"broker-{member}", [BROKER_NAME, *self.hosts(host)], False)
        return None

    def hosts(self, listen_host: str) -> list[str]:
        """All that a server which listens there may be called."""
        hosts = [reachable_host(listen_host).lower(), *self.aliases]
        if hosts[0] in ("127.0.0.1", "localhost"):
            hosts += ["127.0.0.1", "localhost"]
        if not is_loopback(listen_host):
            own = socket.gethostname().lower()
            hosts += [*addresses_of(listen_host), own, f"{own.partition('.')[0]}.local"]
        return [host for host in dict.fromkeys(hosts) if host == "::1" or _HOST.fullmatch(host)]

    def _identity(self, data_dir: Path, stem: str, hosts: list[str], for_browsers: bool) -> Identity:
        from broker.access import certificates

        if not (self.certificate and self.key):
            path = access_folder(data_dir).absolute() / f"{stem}.pem"
            certificates.issue(data_dir, path, hosts, for_browsers)
            return Identity(path, path.with_suffix(".key"), path.with_name("ca.pem"), hosts[0])
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(self.certificate, self.key, password="")
        except OSError as error:
            limit = f"must be a PEM certificate, with its unencrypted key in {self.key} ({error})"
            raise invalid("--tls-cert", str(self.certificate), limit) from None
        name, is_self_signed = certificates.describe(self.certificate)
        ca = self.ca or (self.certificate if is_self_signed else None)
        return Identity(self.certificate.absolute(), self.key.absolute(), ca and ca.absolute(), name)


class _Context(ssl.SSLContext):
    pinned_name: str | None = None

    def wrap_socket(self, sock: socket.socket, **options: Any) -> ssl.SSLSocket:  # type: ignore[override]
        """It shakes hands at once: paho would leave the socket open when that fails."""
        return super().wrap_socket(sock, server_hostname=self.pinned_name or options["server_hostname"])


@cache
def client_context(ca: str | None, pinned_name: str | None = None) -> ssl.SSLContext:
    """Without a pinned name, the certificate must be for the host that is connected to."""
    context = _Context(ssl.PROTOCOL_TLS_CLIENT)
    context.pinned_name = pinned_name
    if ca:
        context.load_verify_locations(cadata=ca)
    else:
        context.load_default_certs()
    return context


def read_ca(path: Path | None) -> str | None:
    """Only the certificates in the file, which may hold a key too."""
    if path is None:
        return None
    try:
        text = path.read_text(encoding="ascii", errors="ignore")
        ca = "\n".join(re.findall("-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----", text))
        client_context(ca or "none")
    except OSError as error:
        raise invalid("--ca", str(path), f"must be a file of PEM certificates ({error})") from None
    return ca
