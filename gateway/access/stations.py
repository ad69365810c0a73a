"""What the broker's topic rights cannot see: the names inside an enrolled station's messages."""

from broker.access.accounts import Roster
from gateway.core import Gateway
from schemas.devices import Description


class Enrolments:
    """A station that is not enrolled came in with this machine's own credentials, or by a lab's broker."""

    def __init__(self, gateway: Gateway) -> None:
        self._gateway, self._roster = gateway, Roster(gateway.context.data_dir)

    def enforce(self) -> None:
        self._gateway.stations.objection = self._claim_objection
        self._gateway.stations.description_objection = self._description_objection
        self._gateway.routing.may_pair = self._may_pair

    def _may_pair(self, sensor: str, output: str) -> bool:
        """Where it may not, the broker would drop the sensor's requests, so the gateway must run the rule."""
        return all(
            output in (*each.outputs, *each.devices)
            for each in self._roster.enrolments().values()
            if sensor in each.devices
        )

    def _claim_objection(self, station: str, device: str) -> str | None:
        enrolment = self._roster.enrolments().get(station)
        if enrolment is None or device in enrolment.devices:
            return None
        return f"station {station} is not enrolled for {device}: run bodybus enroll again, with --device"

    def _description_objection(self, station: str, name: str, description: Description) -> str | None:
        enrolment, device = self._roster.enrolments().get(station), self._gateway.registry.devices.get(name)
        # The table of a device that the gateway gave out is the gateway's, whatever its agent says.
        if enrolment is None or (device and not description.own):
            return None
        for subject in (description.subject, (description.spec or {}).get("subject")):
            if subject not in (None, device and device.subject, *enrolment.subjects):
                return (
                    f"station {station} puts {name} on a subject that it is not enrolled for: "
                    "run bodybus enroll again, with --subject"
                )
        return None
