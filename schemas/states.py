"""The one state table that every device follows."""

from enum import StrEnum

from schemas.errors import Conflict
from schemas.frames import Command


class State(StrEnum):
    IDLE = "idle"
    ACTIVE = "active"
    STANDBY = "standby"


# A command that asks for the present state changes nothing, so each is safe to receive twice.
_TRANSITIONS = {
    **{(state, Command.RST): State.IDLE for state in State},
    **{(state, Command.WKP): State.ACTIVE for state in State},
    (State.ACTIVE, Command.STD): State.STANDBY,
    (State.STANDBY, Command.STD): State.STANDBY,
}


def next_state(state: State, command: Command) -> State:
    try:
        return _TRANSITIONS[state, command]
    except KeyError:
        raise Conflict(f"{command} is not possible while the device is {state}; send WKP first") from None
