"""Wireless biosignal sensors and stimulators on one bus, one clock and one REST API."""

TYPE_CHECKING = False  # Not taken from `typing`, whose import costs more than all of this one.
if TYPE_CHECKING:
    from bodybus.client import Block, Client, Problem, Recording

__all__ = ["Block", "Client", "Problem", "Recording"]


def __getattr__(name: str) -> object:
    """The client loads on first use, so that `import bodybus` is instant."""
    if name not in __all__:
        raise AttributeError(f"module 'bodybus' has no attribute {name!r}")
    from bodybus import client

    return getattr(client, name)
