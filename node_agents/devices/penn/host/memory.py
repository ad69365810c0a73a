"""Actions on a node's memory banks."""

from typing import Annotated, Any, Literal

from pydantic import Field, StringConstraints

from node_agents.devices.penn import banks
from node_agents.devices.penn.host.session import Session
from node_agents.devices.penn.protocol import Section
from node_agents.driver import Action
from schemas.base import Count, Json, Model
from schemas.errors import Refused, Unknown, invalid

Word = Annotated[Count, Field(ge=0, le=255)]
_BANKS = {"id": banks.ID_BANK, "configuration": banks.CONFIGURATION_BANK, "user": banks.USER_BANK}


class Read(Model):
    bank: Literal["id", "configuration", "user"] = Field("user", description="The password cannot be read")
    word: Word = Field(0, description="The first, counted from 0")
    count: Word | None = Field(None, description="By default, up to the bank's end")


class Write(Model):
    word: Word = Field(0, description="The first, counted from 0")
    hex: Annotated[str, StringConstraints(pattern="^([0-9a-fA-F]{2}){1,255}$")] = Field(
        description="Two hexadecimal digits a word"
    )


class Lock(Model):
    bank: Literal["configuration", "user"] = Field(description="A locked bank cannot be changed")
    password: Word = Field(0, description="A new node's is 0")


class SetPassword(Model):
    password: Word = Field(0, description="The present one; a new node's is 0")
    new_password: Word


class Kill(Model):
    password: Word = Field(description="A node whose password is still 0 cannot be killed")
    confirm: str = Field(max_length=64, description='"kill" and the node\'s ID, as in "kill 0x07"')


ACTIONS = {
    "read-memory": Action("Read words of a memory bank", Read),
    "write-memory": Action("Write words of the user's memory bank", Write),
    "lock": Action("Protect a memory bank against changes", Lock),
    "unlock": Action("Allow changes to a memory bank again", Lock),
    "set-password": Action("Change the password for lock, unlock and kill", SetPassword),
    "kill": Action("Switch the node off for good; it cannot be undone", Kill),
}


async def read(session: Session, bank: int, word: int, count: int) -> bytes:
    words = b""
    while len(words) < count:
        wanted = min(count - len(words), banks.MOST_WORDS_AT_ONCE)
        part = await session.configure(Section.READ, banks.READ.pack(bank, word + len(words), wanted))
        if len(part) != wanted:
            raise Refused(f"{session.name} gave {len(part)} words where {wanted} were asked for")
        words += part
    return words


async def act(session: Session, action: str, arguments: Any) -> Json:
    if action == "read-memory":
        count = await _span(session, arguments.bank, arguments.word, "count", arguments.count)
        words = await read(session, _BANKS[arguments.bank], arguments.word, count)
        return {"bank": arguments.bank, "word": arguments.word, "hex": words.hex()}
    if action == "write-memory":
        words = bytes.fromhex(arguments.hex)
        await _span(session, "user", arguments.word, "hex", len(words))
        for at in range(0, len(words), banks.MOST_WORDS_AT_ONCE):
            head = banks.WRITE.pack(banks.USER_BANK, arguments.word + at)
            await session.configure(Section.WRITE, head + words[at : at + banks.MOST_WORDS_AT_ONCE])
        return {"written": len(words)}
    if action in ("lock", "unlock"):
        body = banks.LOCK.pack(arguments.password, _BANKS[arguments.bank], action == "lock")
        await session.configure(Section.LOCK, body)
        return {"bank": arguments.bank, "locked": action == "lock"}
    if action == "set-password":
        body = banks.PASSWORD.pack(arguments.password, arguments.new_password)
        await session.configure(Section.PASSWORD, body)
        return {"changed": True}
    if action == "kill":
        return await _kill(session, arguments)
    raise Unknown(f"{session.name} has no action {action}")


async def _span(session: Session, bank: str, word: int, field: str, count: int | None) -> int:
    """The count of words, once it is known that they lie within the bank."""
    configuration, user = await read(session, banks.CONFIGURATION_BANK, 0, 2)
    size = {"id": 1, "configuration": configuration, "user": user}[bank]
    if word >= size:
        raise invalid("word", word, f"must be below {size}, the size of the {bank} bank")
    if count is not None and word + count > size:
        raise invalid(field, None, f"{count} words from word {word} do not fit the {bank} bank's {size}")
    return size - word if count is None else count


async def _kill(session: Session, arguments: Kill) -> Json:
    phrase = f"kill 0x{session.device:02X}"
    if arguments.confirm.lower() != phrase.lower():
        raise invalid("confirm", arguments.confirm, f'must be "{phrase}"; a killed node never answers again')
    if not arguments.password:
        raise invalid("password", 0, "must be from 1 to 255; give the node one with set-password first")
    await session.configure(Section.KILL, banks.KILL.pack(arguments.password, session.device))
    return {"killed": True}
