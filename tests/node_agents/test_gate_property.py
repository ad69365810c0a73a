"""The real agent, gate, driver and emulated stimulator, on a virtual clock. The test plays a faulty bus."""

import asyncio
import contextlib
import itertools
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from broker.bus import Message
from node_agents.agent import Agent, Surroundings
from node_agents.clock import StationClock
from node_agents.commands import Commands
from node_agents.kinds import load_kind
from node_agents.preparation import make_emulator, prepare
from schemas.devices import DeviceSpec
from schemas.emulation import Faults
from schemas.frames import GATEWAY, Command, Frame, decode
from schemas.messages import HEARTBEAT_S, LEASE_S
from tests.support.penn import VirtualLoop

LIMITS = {
    "electrode": "macro",
    "area_cm2": 0.004,
    "max_amplitude_ua": 400,
    "max_per_s": 3,
    "max_train_s": 1,
    "max_total_uc": 12,
}
SPEC = DeviceSpec(name="stim", kind="penn-stimulator", emulate=True, limits=LIMITS)
#: A train already on its way when the gate closes may start. The node's watchdog ends any train.
IN_THE_AIR_S, WATCHDOG_S = 0.3, 1.5
totals = {"trains": 0, "refusals": 0}


class GateMachine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.stack, self.loop = contextlib.ExitStack(), VirtualLoop()
        self.stack.enter_context(mock.patch.object(time, "monotonic", lambda: self.loop.now_s))
        self.folder = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        self.ids, self.widths, self.runs = itertools.count(1), itertools.count(), itertools.count()
        self.sent, self.requests, self.armings = [], {}, {}
        #: From the gate's own ACK of an arming until the earliest thing that must end it.
        self.windows = []
        self.gateway_up, self.beat_s = True, 0.0
        self.emulator = make_emulator(SPEC, load_kind(SPEC.kind), self.loop.now_s)
        self.serving = contextlib.AsyncExitStack()
        self.run(self.serving.enter_async_context(self.emulator.serving()))
        self.run(self.start_agent())
        self.beating = self.loop.create_task(self.beat())
        self.wait(0.5)

    def run(self, work):
        return self.loop.run_until_complete(work)

    def now_ns(self):
        return round(self.loop.now_s * 1e9)

    async def start_agent(self):
        clock = StationClock(self.now_ns, "virtual")
        clock.offset.add(*[self.now_ns()] * 4)
        bus = SimpleNamespace(publish=self.published, retain=lambda *_: None)
        prepared = prepare(SPEC, self.folder, clock.id, 0, resume=False)
        far = self.emulator
        prepared.emulator = SimpleNamespace(
            serving=contextlib.nullcontext, address=far.address, transport=far.transport
        )
        around = Surroundings(bus, clock, f"run-{next(self.runs)}", lambda: None, None, lambda *_: None)
        self.agent = Agent(prepared, around, SPEC.limits, own=True)
        self.agent.grant()
        self.commands = Commands(self.agent)
        self.agent.spawn(self.commands.serve())
        self.running = asyncio.create_task(self.agent.run())
        await asyncio.sleep(0)

    async def stop_agent(self):
        self.running.cancel()
        await asyncio.wait([self.running])
        await self.agent.release()

    async def beat(self):
        while True:
            if self.gateway_up:
                self.agent.output.gate.renew(self.loop.now_s + LEASE_S, self.loop.now_s)
                self.beat_s = self.loop.now_s
            elif self.loop.now_s + HEARTBEAT_S > self.beat_s + LEASE_S:
                self.close_windows(self.beat_s + LEASE_S)
            await asyncio.sleep(HEARTBEAT_S)

    def published(self, topic, payload, **_):
        frame = decode(payload)
        if frame.ack and frame.argument.get("granted") and (arming := self.armings.pop(frame.id, None)):
            self.windows.append(
                [self.loop.now_s, self.loop.now_s + arming.argument["arm"]["for_s"], arming.issued_ns]
            )
        totals["refusals"] += bool(frame.argument.get("problem"))

    def close_windows(self, at_s):
        for window in self.windows:
            window[1] = min(window[1], at_s)

    def send(self, command, argument, life_s, delay_s):
        self.loop.now_s += 1e-6
        frame = Frame(command, GATEWAY, "stim", next(self.ids), argument)
        frame.issued_ns, frame.deadline_ns = self.now_ns(), self.now_ns() + round(life_s * 1e9)
        self.sent.append(frame)
        self.loop.call_later(delay_s, self.deliver, frame, False)
        return frame

    def deliver(self, frame, retained):
        if frame.command is Command.RST and not retained:
            self.stopped_ns = max(getattr(self, "stopped_ns", 0), frame.issued_ns)
            for window in self.windows:
                window[1] = min(window[1], self.loop.now_s) if window[2] < frame.issued_ns else window[1]
        # An arming that a stop has overtaken opens no window, whatever the gate says.
        self.armings = {
            key: each for key, each in self.armings.items() if each.issued_ns > getattr(self, "stopped_ns", 0)
        }
        self.commands.on_command(Message("bodybus/device/stim/command", b"", frame, retained))

    delays = st.sampled_from([0, 0, 0, 0.05, 0.4, 0.7, 3])

    @initialize()
    def begin_armed(self):
        self.arm(20, 0)

    def recover(self):
        """Or most steps would find it disarmed."""
        self.gateway_up = True
        self.radio(0)
        self.wait(HEARTBEAT_S)
        self.arm(20, 0)

    @rule(for_s=st.sampled_from([0.5, 3, 20]), delay_s=delays)
    def arm(self, for_s, delay_s):
        frame = self.send(Command.ACC, {"arm": {"for_s": for_s, "run": self.agent.around.run}}, 5, delay_s)
        self.armings[frame.id] = frame
        self.wait(0.05)

    @rule(delay_s=delays)
    def stop(self, delay_s):
        self.send(Command.RST, {"output": True}, 1.5, delay_s)

    @rule(
        amplitudes=st.lists(st.sampled_from([50, 100, 200, 395, 405, 1000]), min_size=1, max_size=6),
        pulses=st.sampled_from([1, 5, 40, 90, 200]),
        long=st.booleans(),
        delay_s=delays,
        recovered=st.booleans(),
        loss=st.sampled_from([0, 0.5, 0.9]),
    )
    def trigger(self, amplitudes, pulses, long, delay_s, recovered, loss):
        if recovered:
            self.recover()
            self.radio(loss)
        for amplitude_ua in amplitudes:
            # The width names the request, at the electrode.
            width_us = next(self.widths) * 2 + (301 if long else 50)
            train = {"amplitude_ua": amplitude_ua, "width_us": width_us, "pulses": pulses, "rate_hz": 100}
            self.requests[width_us] = self.send(Command.DTX, {"train": train}, 0.5, delay_s)
            self.wait(0.08)

    @precondition(lambda self: self.sent)
    @rule(back=st.integers(1, 12), retained=st.booleans())
    def repeat(self, back, retained):
        self.loop.call_soon(self.deliver, self.sent[-min(back, len(self.sent))], retained)
        self.wait(0.02)

    @rule(seconds=st.sampled_from([0.01, 0.3, 1, 2.5]))
    def wait(self, seconds):
        self.run(asyncio.sleep(seconds))

    @rule(loss=st.sampled_from([0, 0.5, 0.9, 0.99]))
    def radio(self, loss):
        self.emulator.link.faults = Faults(loss=loss)

    @rule()
    def gateway_comes_or_goes(self):
        self.gateway_up = not self.gateway_up

    @rule()
    def restart_agent(self):
        self.close_windows(self.loop.now_s)
        self.armings.clear()
        self.run(self.stop_agent())
        self.run(self.start_agent())
        self.wait(0.3)

    @rule()
    def restart_device(self):
        self.loop.call_soon(self.emulator.restart)

    def teardown(self):
        with self.stack, contextlib.closing(self.loop):
            self.wait(4)
            self.beating.cancel()
            self.run(self.stop_agent())
            self.run(self.serving.aclose())
        self.check(list(self.emulator.pulses))

    def check(self, pulses):
        trains = [
            list(group)
            for _, group in itertools.groupby(
                sorted(pulses, key=lambda each: each.train), lambda each: each.train
            )
        ]
        totals["trains"] += len(trains)
        assert len({train[0].width_us for train in trains}) == len(trains), "a request was delivered twice"
        charges_uc = [0.0] * len(self.windows)
        for train in trains:
            first, request = train[0], self.requests[train[0].width_us]
            charge_uc = first.amplitude_ua * first.width_us / 1e6
            assert first.amplitude_ua <= LIMITS["max_amplitude_ua"]
            assert charge_uc / LIMITS["area_cm2"] <= 30
            assert len(train) <= request.argument["train"]["pulses"]
            assert train[-1].time_s - first.time_s <= LIMITS["max_train_s"]
            assert first.time_s <= request.deadline_ns / 1e9
            armed = [
                number
                for number, (from_s, to_s, issued_ns) in enumerate(self.windows)
                if from_s <= first.time_s <= to_s + IN_THE_AIR_S and issued_ns < request.issued_ns
            ]
            assert armed, "a train started while unarmed"
            assert train[-1].time_s <= self.windows[armed[-1]][1] + WATCHDOG_S
            charges_uc[armed[-1]] += charge_uc * len(train)
        assert max(charges_uc, default=0) <= LIMITS["max_total_uc"]
        starts_s = [train[0].time_s for train in trains]
        assert all(later - earlier >= 1 for earlier, later in zip(starts_s, starts_s[3:], strict=False)), (
            "too often"
        )
        assert all(before[-1].time_s < after[0].time_s for before, after in itertools.pairwise(trains)), (
            "overlap"
        )


def test_no_pulse_is_beyond_a_limit_unarmed_or_delivered_twice():
    run_state_machine_as_test(GateMachine, settings=settings(max_examples=60, stateful_step_count=30))
    assert totals["trains"] > 50 and totals["refusals"] > 50
