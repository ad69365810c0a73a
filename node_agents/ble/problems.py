"""bleak's failures, as problems that a user can act on."""

import asyncio
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from schemas.errors import NoAnswer, Problem, Refused, Unavailable
from schemas.extras import require

_START_BLUEZ = "Install BlueZ and D-Bus, and run: sudo systemctl start bluetooth"
_ALLOW = "Allow this program to use Bluetooth; on Linux, join the group bluetooth"
_ADVICE = {
    "NO_BLUETOOTH": "Plug in a Bluetooth 4.2 adapter or a later one",
    "NO_BLE_CENTRAL_ROLE": "Use an adapter with Bluetooth Low Energy",
    "POWERED_OFF": "Switch Bluetooth on; on Linux, run: bluetoothctl power on",
    "DENIED_BY_USER": _ALLOW,
    "DENIED_BY_SYSTEM": _ALLOW,
    "DENIED_BY_UNKNOWN": _ALLOW,
}
_DBUS_ADVICE = {
    "org.freedesktop.DBus.Error.ServiceUnknown": _START_BLUEZ,
    "org.freedesktop.DBus.Error.NameHasNoOwner": _START_BLUEZ,
    "org.freedesktop.DBus.Error.Spawn": _START_BLUEZ,
    "org.freedesktop.systemd1": _START_BLUEZ,
    "org.freedesktop.DBus.Error.AccessDenied": _ALLOW,
    "org.bluez.Error.NotReady": _ADVICE["POWERED_OFF"],
}


async def load_bleak() -> ModuleType:
    return await asyncio.to_thread(require, "bleak", "ble")


@contextmanager
def as_problems(doing: str) -> Iterator[None]:
    """For use once bleak is loaded."""
    from bleak import exc

    try:
        yield
    except exc.BleakBluetoothNotAvailableError as error:
        raise _unavailable(error.args[0], _ADVICE.get(error.reason.name, "Check the adapter")) from None
    except exc.BleakDeviceNotFoundError:
        raise NoAnswer(f"{doing}: not found. Is it on, in range, and free of other connections?") from None
    except (exc.BleakGATTProtocolError, exc.BleakCharacteristicNotFoundError) as error:
        raise Refused(f"{doing}: {error.args[-1]}") from None
    except exc.BleakError as error:
        name = error.dbus_error if isinstance(error, exc.BleakDBusError) else ""
        for start, advice in _DBUS_ADVICE.items():
            if name.startswith(start):
                raise _unavailable(str(error), advice) from None
        raise NoAnswer(f"{doing}: {error}") from None
    except (TimeoutError, EOFError):
        raise NoAnswer(f"{doing}: no answer") from None
    except (FileNotFoundError, ConnectionRefusedError, PermissionError) as error:
        if sys.platform != "linux":
            raise
        # The only socket that bleak opens by name is that of the system bus.
        advice = _ALLOW if isinstance(error, PermissionError) else _START_BLUEZ
        raise _unavailable(f"the system's D-Bus cannot be reached ({error.strerror})", advice) from None


def _unavailable(reason: str, advice: str) -> Problem:
    return Unavailable(f"Bluetooth is not available: {reason.rstrip('.')}. {advice}")
