"""Which stream is meant: a name, or properties as in `name=Amp&hostname=lab-2`."""

from collections.abc import Mapping
from urllib.parse import parse_qsl, quote, urlencode

from schemas.errors import invalid

PROPERTIES = ("name", "type", "source_id", "hostname")


def parse_address(address: str) -> dict[str, str]:
    pairs = parse_qsl(address, keep_blank_values=True) if "=" in address else [("name", address)]
    wanted = dict(pairs)
    if len(wanted) != len(pairs) or not wanted.keys() <= set(PROPERTIES):
        limit = f"must be a stream's name, or KEY=VALUE&... with each of {', '.join(PROPERTIES)} at most once"
        raise invalid("address", address, limit)
    if not all(value.strip() and value.isprintable() for value in wanted.values()):
        raise invalid("address", address, "each value must be printable text, and not empty")
    return wanted


def format_address(wanted: Mapping[str, str]) -> str:
    if list(wanted) == ["name"] and "=" not in wanted["name"]:
        return wanted["name"]
    return urlencode(wanted, quote_via=quote)


def predicate(wanted: Mapping[str, str]) -> str:
    """In XPath 1.0, which has no escape for a quote."""

    def literal(text: str) -> str:
        return "concat('" + text.replace("'", "',\"'\",'") + "')" if "'" in text else f"'{text}'"

    return " and ".join(f"{key}={literal(value)}" for key, value in wanted.items())
