"""A gateway, from Python."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, Self, cast

from bodybus.client.connection import Connection, PathLike, route
from bodybus.client.errors import Conflict, NoAnswer, Problem, Unknown, Unreachable
from bodybus.client.live import Block, Event, Live, Values
from bodybus.client.recording import Recording
from bodybus.client.shapes import Ack, Checks, Command, Device, Electrode, Json, Stimulator, Stopped, given

Names = str | Sequence[str]
_POLL_S = 0.1


class Client:
    """`url`, `token` and `verify` (a CA's file) default to BODYBUS_URL, BODYBUS_TOKEN and BODYBUS_CA.

    Further keywords of a method are the keys of the matching table in a study file. Every failure is a
    `Problem`. One client may be shared by threads.
    """

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        verify: PathLike | None = None,
        *,
        timeout_s: float = 60.0,
    ) -> None:
        self._connection = Connection(url, token, verify, timeout_s)
        self.url = self._connection.url

    def __repr__(self) -> str:
        return f"Client({self.url!r})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def request(self, method: str, path: str, body: object = None) -> Any:
        """Any route under /api/v1, with JSON both ways."""
        return self._connection.call(method, path, body)

    def wait(self, *devices: str, timeout_s: float = 30.0) -> None:
        """Until the gateway is up, and these devices, or all, are online."""
        until_s = time.monotonic() + timeout_s
        while True:
            try:
                self.request("GET", "/health")
                online = {device["name"]: device["online"] for device in self.devices()}
                if not (absent := [name for name in devices or online if not online.get(name)]):
                    return
                raise NoAnswer(f"not online after {timeout_s:g} s: {', '.join(absent)}", 504)
            except Problem as problem:
                passing = isinstance(problem, Unreachable) or problem.status in (503, 504)
                if not passing or time.monotonic() > until_s:
                    raise
            time.sleep(_POLL_S)

    # Devices and subjects

    def devices(self) -> list[Device]:
        return list(self.request("GET", "/devices"))

    def device(self, name: str) -> Device:
        return cast(Device, self.request("GET", route("devices", name)))

    def scan(self, seconds: float = 3.0, kinds: Names = ()) -> Json:
        """What every agent `found`, and the `problems` of the transports that could not look."""
        body = {"seconds": seconds, "kinds": _listed(kinds)}
        return dict(self._connection.call("POST", "/discovered/scan", body, slow=True))

    def add_device(self, name: str, kind: str, address: str | None = None, **table: Any) -> Device:
        return cast(
            Device, self.request("POST", "/devices", given(name=name, kind=kind, address=address, **table))
        )

    def remove_device(self, name: str) -> None:
        self.request("DELETE", route("devices", name))

    def assign(self, device: str, subject: str | None) -> Device:
        """Pass a device to a subject, or with None take it off."""
        return cast(Device, self.request("PATCH", route("devices", device), {"subject": subject}))

    def config(self, device: str) -> Json:
        return dict(self.request("GET", route("devices", device, "config")))

    def configure(self, device: str, patch: Mapping[str, Any] | None = None, /, **settings: Any) -> Json:
        """A merge patch. Returns the settings that the device then has."""
        return dict(self.request("PATCH", route("devices", device, "config"), {**(patch or {}), **settings}))

    def command(self, device: str, command: Command) -> Ack:
        return cast(Ack, self.request("POST", route("devices", device, "commands"), {"command": command}))

    def act(self, device: str, action: str, /, **arguments: Any) -> Json:
        """One of the actions in the device's description."""
        path = route("devices", device, "actions", action)
        return dict(self._connection.call("POST", path, arguments, slow=True))

    def impedance(self, device: str, /, **arguments: Any) -> list[Electrode]:
        return list(self.act(device, "impedance", **arguments)["channels"])

    def subjects(self) -> list[Json]:
        return list(self.request("GET", "/subjects"))

    def add_subject(self, name: str, **table: Any) -> Json:
        return dict(self.request("POST", "/subjects", given(name=name, **table)))

    # Recordings

    def check(self, subjects: Names = ()) -> Checks:
        """Whether all is `ready` to record: devices online, contact, clocks, batteries and the disk."""
        query = "&".join(f"subjects={route(name)[1:]}" for name in _listed(subjects))
        return cast(Checks, self.request("GET", f"/checks?{query}"))

    def record(self, name: str, subjects: Names | None = None, *, label: str | None = None) -> Recording:
        """Start a recording, of these subjects or of all. In a `with` block it stops at the end."""
        body = given(name=name, subjects=None if subjects is None else _listed(subjects), label=label)
        return Recording(self._connection, self.request("POST", "/recordings", body)["id"])

    def recordings(self) -> list[Json]:
        return list(self.request("GET", "/recordings"))

    def recording(self, name: str | None = None) -> Recording:
        """By its id; or the newest of that name; or, with none given, the one that is running."""
        known = sorted(self.recordings(), key=lambda each: each["start_ns"])
        if name is None:
            found = [each["id"] for each in known if each["state"] == "recording"]
            if not found:
                raise Conflict("no recording is running", 409)
            if len(found) > 1:
                raise Conflict(f"several recordings are running, so name one: {', '.join(found)}", 409)
        elif not (found := [each["id"] for key in ("name", "id") for each in known if each[key] == name]):
            raise Unknown(f"there is no recording {name!r}", 404)
        return Recording(self._connection, found[-1])

    def mark(self, label: str, *, subject: str | None = None, duration_s: float | None = None) -> Json:
        """In the one running recording. `Recording.mark` saves a round trip, and so marks sooner."""
        return self.recording().mark(label, subject=subject, duration_s=duration_s)

    def phase(self, label: str, *, subject: str | None = None, cue: str | None = None) -> Json:
        """In the one running recording."""
        return self.recording().phase(label, subject=subject, cue=cue)

    # Features, rules and outputs

    def features(self) -> list[Json]:
        return list(self.request("GET", "/features"))

    def feature(self, name: str) -> Json:
        """With its latest `value`."""
        return dict(self.request("GET", route("features", name)))

    def add_feature(self, name: str, detector: str, source: str, **table: Any) -> Json:
        return dict(
            self.request("POST", "/features", given(name=name, detector=detector, source=source, **table))
        )

    def remove_feature(self, name: str) -> None:
        self.request("DELETE", route("features", name))

    def rules(self) -> list[Json]:
        return list(self.request("GET", "/rules"))

    def rule(self, name: str) -> Json:
        """With its `counts` and its `delay_ms`."""
        return dict(self.request("GET", route("rules", name)))

    def add_rule(self, name: str, when: Mapping[str, Any], then: Mapping[str, Any], **table: Any) -> Json:
        return dict(self.request("POST", "/rules", given(name=name, when=when, then=then, **table)))

    def enable_rule(self, name: str, enabled: bool = True) -> Json:
        return dict(self.request("PATCH", route("rules", name), {"enabled": enabled}))

    def remove_rule(self, name: str) -> None:
        self.request("DELETE", route("rules", name))

    def stimulators(self) -> list[Stimulator]:
        return list(self.request("GET", "/stimulators"))

    def arm(self, output: str, for_s: float) -> Stimulator:
        return cast(Stimulator, self.request("POST", route("stimulators", output, "arm"), {"for_s": for_s}))

    def disarm(self, output: str) -> Stimulator:
        return cast(Stimulator, self.request("POST", route("stimulators", output, "disarm")))

    def trigger(self, output: str, /, **train: Any) -> Json:
        """One train, through the gate. It is never sent twice."""
        return dict(self.request("POST", route("stimulators", output, "trigger"), train))

    def log(self, output: str) -> list[Json]:
        """What was delivered, refused or left unconfirmed, oldest first."""
        return list(self.request("GET", route("stimulators", output, "log")))

    def stop(self) -> Stopped:
        """Stop and disarm every output. Raises `NoAnswer` unless each confirms it."""
        answer = cast(Stopped, self.request("POST", "/stop"))
        if answer["unconfirmed"]:
            reasons = "; ".join(f"{name}: {why}" for name, why in answer["reasons"].items())
            raise NoAnswer(f"the stop was sent to all, but not confirmed by {reasons}", 504)
        return answer

    def add_outlet(self, name: str, **table: Any) -> Json:
        """An LSL outlet, of a `stream`, a `feature` or the `markers`."""
        return dict(self.request("POST", "/outlets", given(name=name, **table)))

    # Live data

    def blocks(
        self,
        source: Names,
        channels: Sequence[int | str] | None = None,
        *,
        seconds: float | None = None,
        points_per_s: float | None = None,
        high_pass_hz: float | None = None,
        low_pass_hz: float | None = None,
        notch_hz: float | None = None,
        reconstruct: bool | None = None,
        buffer_s: float = 10.0,
    ) -> Live[Block]:
        """Live samples of one DEVICE/STREAM or several, from now on; for `seconds`, or until closed."""
        options = given(
            channels=None if channels is None else _listed(channels),
            points_per_s=points_per_s,
            high_pass_hz=high_pass_hz,
            low_pass_hz=low_pass_hz,
            notch_hz=notch_hz,
            reconstruct=reconstruct,
        )
        requests = [{"id": each, "stream": each, **options} for each in _listed(source)]
        return Live(self._connection, requests, seconds, buffer_s)

    def values(
        self,
        feature: Names,
        *,
        seconds: float | None = None,
        points_per_s: float | None = None,
        buffer_s: float = 10.0,
    ) -> Live[Values]:
        """Live values and events of one feature or several."""
        requests = [given(id=each, feature=each, points_per_s=points_per_s) for each in _listed(feature)]
        return Live(self._connection, requests, seconds, buffer_s)

    def events(self, *types: str, seconds: float | None = None, buffer_s: float = 600.0) -> Live[Event]:
        """Live markers, phases, stimulation, alerts and so on: these types, or all."""
        return Live(self._connection, [{"id": "events", "events": types or True}], seconds, buffer_s)


def _listed(names: str | Sequence[Any]) -> list[Any]:
    return [names] if isinstance(names, str) else list(names)
