"""All devices and subjects, and who wears what."""

from collections.abc import Callable

from biosignals.loops.checks import Facts
from biosignals.recording.entries import Owner
from gateway.collection import Collection, check_room, unknown
from gateway.context import Context
from gateway.devices.device import Device
from gateway.hub import Signal
from schemas.bounds import MAX_DEVICES, MAX_SUBJECTS
from schemas.devices import Description, DeviceSpec
from schemas.errors import Conflict, validate
from schemas.subjects import SubjectSpec


class Registry:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.subjects = Collection(context.store, "subject", SubjectSpec, MAX_SUBJECTS)
        self.devices = {
            name: Device.restored(body) for name, body in context.store.documents("device").items()
        }
        #: A device was added or removed, or its table or its description changed.
        self.changed: Signal[[Device]] = Signal()
        self.handed_over: Signal[[Device]] = Signal()
        self.subject_changed: Signal[[SubjectSpec]] = Signal()

    def find(self, name: str) -> Device:
        if name not in self.devices:
            raise unknown("device", name)
        return self.devices[name]

    def facts(self) -> dict[str, Facts]:
        return {name: device.facts for name, device in self.devices.items()}

    def worn_by(self, subject: str) -> list[Device]:
        return [device for device in self.devices.values() if device.subject == subject]

    def put_subject(self, subject: SubjectSpec) -> None:
        self.subjects.put(subject.name, subject)
        self.subject_changed.emit(subject)

    def remove_subject(self, name: str) -> None:
        """Its recordings stay."""
        self.subjects.find(name)
        if worn := [device.name for device in self.worn_by(name)]:
            raise Conflict(f"{name} still wears {', '.join(worn)}: take those off the subject first")
        self.subjects.remove(name)

    def add(self, spec: DeviceSpec, managed: bool = False, station: str | None = None) -> Device:
        check_room("device", spec.name, self.devices, MAX_DEVICES)
        self._ensure_subject(spec.subject)
        device = Device(spec, managed, station, owners=[Owner(spec.name, spec.subject or "")])
        self._context.store.put("device", spec.name, device.stored())
        self.devices[spec.name] = device
        self.changed.emit(device)
        return device

    def respecify(self, device: Device, spec: DeviceSpec) -> None:
        self._ensure_subject(spec.subject)
        handed_over, device.spec = spec.subject != device.subject, spec
        if handed_over:
            device.owners.append(Owner(spec.name, spec.subject or "", self._context.clock.now_ns()))
            self.handed_over.emit(device)
        self.save(device)

    def save(self, device: Device) -> None:
        self.changed.emit(device)
        self._context.store.put("device", device.name, device.stored())

    def remove(self, device: Device) -> None:
        self._context.store.delete("device", device.name)
        del self.devices[device.name]
        self.changed.emit(device)

    def describe(self, name: str, description: Description, attach: Callable[[Device], None]) -> None:
        """Take what the holder of a name says of itself. A device that nobody added adds itself."""
        device = self.devices.get(name)
        old = device and device.description
        if old and old.run == description.run and (old.revision > description.revision or old == description):
            return
        table = description.spec or {
            "kind": description.kind,
            "address": "bus",
            "subject": description.subject,
        }
        table = {**table, "name": name}
        if device is None:
            device = self.add(validate(DeviceSpec, table), managed=not description.own)
        attach(device)
        device.description, device.error = description, None
        device.config_due |= not old or old.run != description.run
        with self._context.store.if_possible():
            if description.own and table != device.own_spec:
                self._follow_study_file(device, table)
            self.save(device)

    def _follow_study_file(self, device: Device, table: dict[str, object]) -> None:
        old, device.own_spec, device.managed = device.own_spec or {}, table, False
        if old and any(old.get(key) != table.get(key) for key in ("kind", "config")):
            device.config = None
        # Only what was edited there overrides what was changed here.
        edited = {key for key in old.keys() | table.keys() if old.get(key) != table.get(key)}
        edited |= {"address", "emulate"}
        kept = {key: value for key, value in device.spec.given().items() if key not in edited}
        self.respecify(
            device, validate(DeviceSpec, kept | {key: table[key] for key in edited & table.keys()})
        )

    def _ensure_subject(self, name: str | None) -> None:
        if name and name not in self.subjects:
            self.put_subject(SubjectSpec(name=name))
