import asyncio
import itertools
import time

import pytest

from node_agents.devices.penn.radio.air import IDLE_CREDIT_S, Air, Chip
from node_agents.devices.penn.radio.base import airtime_s
from tests.support.penn import virtual

HERE = b"1here"


def chips(air, count=2, retries=3):
    made = [Chip(air, {1: HERE, 2: b"2here"} if not at else {}, retries, 2) for at in range(count)]
    heard = []
    made[0].on_packet = lambda pipe, payload, age_s: heard.append((pipe, payload))
    for chip in made:
        chip.power_up()
    return heard, *made


async def send(chip, payload, address=HERE):
    acked = asyncio.get_running_loop().create_future()
    chip.send(address, payload, acked.set_result)
    return await acked


def test_airtime_is_that_of_the_data_sheet():
    assert (airtime_s(32), airtime_s(32, ack=False)) == pytest.approx((461e-6, 294.5e-6))


@virtual
async def test_payloads_pipes_and_the_transmit_fifo_have_the_chips_limits():
    heard, _, sender = chips(Air())
    with pytest.raises(ValueError, match="33 bytes"):
        await send(sender, bytes(33))
    with pytest.raises(ValueError, match="first byte"):
        Chip(Air(), {1: HERE, 2: b"2else"}, 3, 2)
    assert [await send(sender, b"a", address) for address in (b"2here", b"3here")] == [True, False]
    assert heard == [(2, b"a")]
    for _ in range(3):
        sender.send(HERE, b"b", lambda acked: None)
    with pytest.raises(OSError, match="full"):
        await send(sender, b"c")


@virtual
async def test_a_full_receiver_does_not_acknowledge():
    heard, receiver, sender = chips(Air())
    receiver.stalled = True
    assert [await send(sender, bytes([n])) for n in range(4)] == [True, True, True, False]
    receiver.stalled = False
    receiver.read()
    assert [payload[0] for _, payload in heard] == [0, 1, 2]


@virtual
async def test_lost_acks_report_failure_for_a_packet_that_arrived_once():
    air = Air()
    heard, _, sender = chips(air)
    sender.in_reach = itertools.cycle([True, False]).__next__
    assert not await send(sender, b"a")
    assert (air.attempts, len(heard)) == (4, 1)
    assert not await send(sender, b"a")
    assert len(heard) == 2, "a resend in software has a new packet ID"


@virtual
async def test_an_equal_payload_is_discarded_once_the_packet_id_has_wrapped():
    heard, _, sender = chips(Air())
    for address in (HERE, b"other", b"other", b"other"):
        await send(sender, b"a", address)
    assert await send(sender, b"a")
    assert len(heard) == 1


@virtual
async def test_a_chip_hears_nothing_between_its_retries():
    heard, receiver, sender = chips(Air(), retries=15)
    sender.retries = 0
    receiver.send(b"other", b"x", lambda acked: None)
    await asyncio.sleep(0.002)
    assert not await send(sender, b"a")
    assert not heard


@virtual
async def test_senders_share_2169_packets_a_second_in_batches():
    heard, _, *senders = chips(Air(), count=4)
    turns, numbers = set(), itertools.count()

    def flood(chip):
        turns.add(time.monotonic())
        chip.send(HERE, next(numbers).to_bytes(32), lambda acked: flood(chip))

    for chip in senders:
        flood(chip)
    await asyncio.sleep(1)
    assert len(heard) == pytest.approx((1 + IDLE_CREDIT_S) * 2169, abs=4)
    assert len(turns) <= 1001
