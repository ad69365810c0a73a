"""The link to one device: it connects, applies the settings, and does so again whenever the link fails."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable
from typing import Any

from broker.tasks import within
from node_agents.clock import StationClock
from node_agents.driver import Connection, Driver, Kind
from node_agents.intake import Intake
from schemas.base import Json, Model
from schemas.errors import NoAnswer, Problem, Refused
from schemas.messages import CONNECTING
from schemas.states import State

log = logging.getLogger(__name__)

_CONNECT_S = 30.0
_CALL_S = 20.0
_CLOSE_S = 3.0
_RETRY_S = (0.1, 0.25, 0.5, 1.0, 1.0, 1.0, 2.0)


class Link:
    def __init__(
        self, name: str, kind: Kind, settings: Model, state: State, intake: Intake, clock: StationClock
    ) -> None:
        self.settings, self.state = settings, state
        #: Set only while the device is connected and configured.
        self.driver: Driver[Any] | None = None
        self.error: Problem | None = NoAnswer(CONNECTING)
        #: Set once the first attempt to connect has ended, either way.
        self.tried = asyncio.Event()
        self.on_change: Callable[[], None] = lambda: None
        self._name, self._kind, self._intake, self._clock = name, kind, intake, clock
        self._lock = asyncio.Lock()
        self._lost = asyncio.Event()
        self._why_lost = ""
        intake.on_link_lost = self.drop

    def drop(self, reason: str) -> None:
        if not self._lost.is_set():
            self._why_lost = reason
            self._lost.set()

    async def keep(self, connection: Connection) -> None:
        failures = 0
        while True:
            driver = self._kind.driver(connection)
            try:
                await self._connect(driver)
                failures = 0
                await self._watch(driver)
            except asyncio.CancelledError:
                await self._stop_for_good(driver)
                raise
            except Exception as error:
                self._fail(error)
            finally:
                self.driver = None
                self._intake.close(lost=True)
                with contextlib.suppress(Exception):
                    await within(driver.close(), _CLOSE_S)
            self.tried.set()
            await asyncio.sleep(_RETRY_S[min(failures, len(_RETRY_S) - 1)])
            failures += 1

    @contextlib.asynccontextmanager
    async def using(self, timeout_s: float = _CALL_S) -> AsyncIterator[Driver[Any]]:
        """The driver, for one caller at a time. A failure of the link here makes it reconnect."""
        if self.driver is None and self.tried.is_set():
            raise self._not_connected()
        async with self._lock:
            if self.driver is None or self._lost.is_set():
                raise self._not_connected()
            try:
                async with asyncio.timeout(timeout_s):
                    yield self.driver
            except (OSError, NoAnswer) as error:
                self.drop(_reason(error))
                raise NoAnswer(f"{self._name}: {_reason(error)}") from None

    async def move_to(self, state: State) -> None:
        async with self.using() as driver:
            if state is State.ACTIVE and not self._intake.open:
                await self._start(driver)
            elif state is not State.ACTIVE and self._intake.open:
                await self._stop(driver)
            self.state = state
        self.on_change()

    async def configure(self, settings: Model) -> None:
        """If the device refuses, it gets its old settings back."""
        async with self.using() as driver:
            if settings != self.settings:
                async with self._paused(driver):
                    self.settings = await driver.configure(settings)

    async def act(self, name: str, arguments: Model) -> Json:
        action = self._kind.actions[name]
        async with self.using(action.timeout_s + _CALL_S) as driver:
            if not action.pauses:
                return await driver.act(name, arguments)
            async with self._paused(driver):
                result = await driver.act(name, arguments)
                self.settings = await driver.configure(self.settings)
            return result

    @contextlib.asynccontextmanager
    async def _paused(self, driver: Driver[Any]) -> AsyncIterator[None]:
        if self._intake.open:
            await self._stop(driver)
        refusal = None
        try:
            yield
        except NoAnswer:
            raise
        except Problem as problem:
            refusal = problem
        try:
            if refusal:
                self.settings = await driver.configure(self.settings)
            await self._resume(driver)
        except Problem as problem:
            self.drop(problem.detail)
            raise refusal or problem from None
        if refusal:
            raise refusal

    async def _resume(self, driver: Driver[Any]) -> None:
        self._intake.set_streams(driver.streams(self.settings))
        if self.state is State.ACTIVE:
            await self._start(driver)
        self.on_change()

    async def _start(self, driver: Driver[Any]) -> None:
        self._intake.open, self._intake.heard_s = True, self._clock.now_s()
        try:
            await driver.start()
        except Problem:
            self._intake.close(lost=True)
            raise

    async def _stop(self, driver: Driver[Any]) -> None:
        await driver.stop()
        self._intake.close(lost=False)

    async def _connect(self, driver: Driver[Any]) -> None:
        async with self._lock, asyncio.timeout(_CONNECT_S):
            self._lost.clear()
            await driver.connect()
            self.settings = await driver.configure(self.settings)
            await self._resume(driver)
            if self.tried.is_set():
                log.info("%s is connected", self._name)
            self.driver, self.error = driver, None
        self.tried.set()
        self.on_change()

    async def _watch(self, driver: Driver[Any]) -> None:
        quiet_looks = 0
        while not self._lost.is_set():
            with contextlib.suppress(TimeoutError):
                await within(self._lost.wait(), 0.5)
            quiet_s = self._clock.now_s() - self._intake.heard_s
            expected = self._intake.open and driver.silence_s is not None and not self._lock.locked()
            # Twice, because after a stall of our own the data is still waiting in the socket.
            quiet_looks = quiet_looks + 1 if expected and quiet_s > (driver.silence_s or 0) else 0
            if quiet_looks > 1:
                self.drop(f"no data for {quiet_s:.0f} s")
        raise NoAnswer(self._why_lost)

    async def _stop_for_good(self, driver: Driver[Any]) -> None:
        if self._intake.open:
            with contextlib.suppress(Problem, OSError):
                await within(self._stop(driver), _CLOSE_S)

    def _fail(self, error: Exception) -> None:
        if isinstance(error, Problem):
            problem = error
        elif isinstance(error, OSError):
            problem = NoAnswer(_reason(error))
        else:
            problem = Refused(f"the driver failed: {error!r}")
        if self.error is None or problem.detail != self.error.detail:
            unexpected = not isinstance(error, Problem | OSError)
            log.warning("%s: %s; retrying", self._name, problem.detail, exc_info=unexpected)
        self.driver, self.error = None, problem
        self.on_change()

    def _not_connected(self) -> NoAnswer:
        return NoAnswer(
            f"{self._name} is not connected: {self.error.detail if self.error else self._why_lost}"
        )


def _reason(error: Exception) -> str:
    return str(error) or "the device did not answer in time"
