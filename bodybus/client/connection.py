"""HTTP to one gateway."""

import contextlib
import json
import os
import ssl
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import httpx

from bodybus.client.errors import Problem, Unreachable, invalid, problem_from

PathLike = str | os.PathLike[str]
_CONNECT_S = 5.0
_ANY_ADDRESS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def find_url(url: str | None = None, host: str | None = None, port: int | None = None) -> str:
    """What is given, else BODYBUS_URL, else where `bodybus up` would listen in this environment."""
    known = os.environ.get("BODYBUS_URL", "")
    if url or (known and host is None and port is None):
        return url or known
    host = host or os.environ.get("BODYBUS_HOST") or "127.0.0.1"
    host = _ANY_ADDRESS.get(host, host)
    return f"{f'[{host}]' if ':' in host else host}:{port or os.environ.get('BODYBUS_PORT') or 8000}"


def route(*parts: str) -> str:
    """A name stays one level of the path, whatever it holds."""
    for part in parts:
        if part in ("", ".", "..") or "/" in part:
            raise invalid("name", part, "must be a name: lower case, digits, - and _")
    return "".join(f"/{quote(part, safe='')}" for part in parts)


class Connection:
    def __init__(self, url: str | None, token: str | None, verify: PathLike | None, timeout_s: float) -> None:
        ca = verify or os.environ.get("BODYBUS_CA")
        self.url = _checked(find_url(url), "https" if ca else "http")
        self.tls = _trusting(ca) if self.url.startswith("https:") else None
        token = (token or os.environ.get("BODYBUS_TOKEN", "")).strip()
        if not (token.isascii() and token.isprintable()):
            raise invalid("token", "…", "must be printable ASCII")
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._timeout_s = timeout_s
        self._http = httpx.Client(
            base_url=f"{self.url}/api/v1",
            headers=self.headers,
            # With no TLS there is nothing to verify, and loading the system's certificates is slow.
            verify=self.tls or False,
            # A gateway is on the lab's own network, where a web proxy would only see the token.
            trust_env=False,
        )

    def close(self) -> None:
        self._http.close()

    def call(self, method: str, path: str, body: object = None, *, slow: bool = False) -> Any:
        """`slow` is for work that takes as long as the recording or the device needs."""
        with self._answer(method, path, body, slow) as response:
            try:
                return json.loads(response.read() or "null")
            except ValueError:
                raise Problem(
                    f"{self.url} answered, but not as a gateway does", response.status_code
                ) from None

    def download(self, path: str, out: PathLike) -> Path:
        """In flat memory. What was at `out` stays until the new file is whole."""
        target = Path(out)
        partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
        try:
            with partial.open("wb") as file, self._answer("GET", path, None, slow=True) as response:
                file.writelines(response.iter_bytes())
            return partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)

    def unreachable(self, error: Exception) -> Problem:
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            return Problem(f"{self.url} is not trusted ({error}): give the file of its CA, as in BODYBUS_CA")
        return Unreachable(
            f"no answer from a gateway at {self.url} ({error or type(error).__name__}). "
            "Start one with `bodybus up`, or give its address, as in BODYBUS_URL"
        )

    @contextlib.contextmanager
    def _answer(self, method: str, path: str, body: object, slow: bool) -> Iterator[httpx.Response]:
        content = None if body is None else json.dumps(body, default=plain)
        headers = {} if body is None else {"Content-Type": "application/json"}
        timeout = httpx.Timeout(None if slow else self._timeout_s, connect=_CONNECT_S)
        try:
            with self._http.stream(
                method, path, content=content, headers=headers, timeout=timeout
            ) as response:
                if not response.is_success:
                    raise refusal(response.read(), response.status_code)
                yield response
        except httpx.TransportError as error:
            raise self.unreachable(error) from None


def refusal(body: bytes | bytearray, status: int) -> Problem:
    try:
        return problem_from(json.loads(body), status)
    except ValueError:
        return problem_from(None, status)


def plain(value: Any) -> Any:
    """Thresholds and gains often come straight out of numpy."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"{type(value).__name__} cannot be sent as JSON")


def _checked(url: str, scheme: str) -> str:
    whole = (url if "://" in url else f"{scheme}://{url}").rstrip("/").removesuffix("/api/v1")
    with contextlib.suppress(httpx.InvalidURL):
        parts = httpx.URL(whole)
        if parts.scheme in ("http", "https") and parts.host and (parts.port or 0) < 1 << 16:
            return str(parts)
    raise invalid("url", url, "must be http://HOST:PORT or https://HOST:PORT")


def _trusting(ca: PathLike | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise invalid("verify", str(ca), f"must be a CA's certificate file: {error.strerror}") from None
