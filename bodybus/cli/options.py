"""The options that several commands share. Each has a BODYBUS_* environment variable."""

from pathlib import Path
from typing import Annotated

from typer import Option

DEFAULT_HOST = "127.0.0.1"
DEFAULT_PORT = 8000
DEFAULT_DATA_DIR = Path("bodybus-data")

Host = Annotated[str, Option(envvar="BODYBUS_HOST", help="The address to listen on.")]
Port = Annotated[
    int, Option(envvar="BODYBUS_PORT", min=0, max=65535, help="The HTTP port; 0 takes a free one.")
]
DataDir = Annotated[
    Path, Option(envvar="BODYBUS_DATA_DIR", help="Where state, spools and recordings are kept.")
]
Broker = Annotated[
    str | None, Option(envvar="BODYBUS_BROKER", help="mqtt://HOST:PORT; or several, joined by commas.")
]
BrokerPort = Annotated[
    int | None,
    Option(
        envvar="BODYBUS_BROKER_PORT", min=0, max=65535, help="Of the embedded broker: 1883, else a free one."
    ),
]
Token = Annotated[
    str | None,
    Option(envvar="BODYBUS_TOKEN", help="The API's token. Beyond loopback, one is made if none is given."),
]
_TLS = "TLS"
UseTls = Annotated[
    bool | None,
    Option(
        "--tls/--no-tls",
        envvar="BODYBUS_TLS",
        help="For HTTP and the broker. By default only a broker beyond loopback has it.",
        show_default=False,
        rich_help_panel=_TLS,
    ),
]
TlsCert = Annotated[
    Path | None, Option(envvar="BODYBUS_TLS_CERT", help="Your own certificate (PEM).", rich_help_panel=_TLS)
]
TlsKey = Annotated[Path | None, Option(envvar="BODYBUS_TLS_KEY", help="Its key.", rich_help_panel=_TLS)]
Ca = Annotated[
    Path | None,
    Option(envvar="BODYBUS_CA", help="Signs --tls-cert, or an mqtts:// broker's.", rich_help_panel=_TLS),
]
Aliases = Annotated[
    list[str] | None,
    Option("--alias", envvar="BODYBUS_ALIAS", help="Another name of this machine.", rich_help_panel=_TLS),
]
LogJson = Annotated[bool, Option("--log-json", envvar="BODYBUS_LOG_JSON", help="Log one JSON object a line.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON, for programs.")]
