"""Keeping other sites' web pages out, though they run in a browser that can reach the gateway."""

from urllib.parse import urlsplit

from starlette.datastructures import Headers

from broker.endpoint import is_loopback
from gateway.access.refusals import Forbidden
from schemas.errors import show

_DEFAULT_PORTS = {"http": 80, "https": 443}


def check_host(headers: Headers) -> None:
    """Without tokens. A name that someone else controls can be pointed at 127.0.0.1."""
    hosts = headers.getlist("host")
    place = _place(f"http://{hosts[0]}") if len(hosts) == 1 else None
    if place is None or not is_loopback(place[0]):
        raise Forbidden(
            f"Host = {show(', '.join(hosts))}: must be localhost or a loopback address, unless a token is set"
        )


def check_origin(headers: Headers, is_page: bool) -> None:
    """A link from elsewhere may open one of the console's pages, and nothing more."""
    for origin in headers.getlist("origin"):
        place = _place(origin)
        if place is None or place != _place(f"{origin.partition(':')[0]}://{headers.get('host', '')}"):
            raise Forbidden(f"Origin = {show(origin)}: must be the gateway's own")
    site = headers.get("sec-fetch-site", "none")
    if site not in ("none", "same-origin") and not (is_page and headers.get("sec-fetch-dest") == "document"):
        raise Forbidden(f"Sec-Fetch-Site = {show(site)}: the request must come from the gateway's own pages")


def _place(url: str) -> tuple[str, int] | None:
    try:
        parts = urlsplit(url)
        host, port = parts.hostname, parts.port
    except ValueError:
        return None
    if (
        not host
        or parts.scheme not in _DEFAULT_PORTS
        or url != f"{parts.scheme}://{parts.netloc}"
        or "@" in url
    ):
        return None
    return host, port or _DEFAULT_PORTS[parts.scheme]
