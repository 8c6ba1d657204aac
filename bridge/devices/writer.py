"""A master's write: checked as a whole, done in order, and logged."""

import asyncio
import logging
import time
from collections.abc import Mapping
from contextlib import suppress
from itertools import groupby

from bridge.devices.changes import Change, Master
from bridge.devices.commands import Latches
from bridge.devices.poller import Poller
from bridge.devices.procedure import Procedure, lookup_with, requests_of
from bridge.encoding import Value
from bridge.failures import Code, RequestError
from bridge.lines.jobs import Turn
from bridge.maps.expressions import NoValueError, lookup_in
from bridge.maps.profile import Rule

# Routed writes are logged here too, and the console shows what it gets.
log = logging.getLogger("bridge.writes")


async def write(
    writers: Mapping[str, "Writer"],
    master: Master,
    changes: list[Change],
    asked_at: float,
    allowance: float,
) -> None:
    """Make the changes up to the first that fails. Each device must start within `allowance`."""
    failure = RequestError(Code.DEVICE_FAILURE, "the write was interrupted")
    try:
        refusals = [error for c in changes if (error := writers[c.device].check(master, c))]
        if refusals:
            raise min(refusals, key=lambda error: error.code)
        # A command that fails or is not reached must not fire later, so its 0 is used up now.
        for change in changes:
            writers[change.device].claim(master, change)
        for device, its_changes in groupby(changes, key=lambda change: change.device):
            turn = Turn(asked_at + allowance, lambda: master.is_connected)
            await writers[device].write(master, list(its_changes), turn)
            asked_at = time.monotonic()
    except RequestError as error:
        failure = error
        raise
    finally:
        for change in changes:
            if change.fires and change.firing and not change.firing.done():
                change.firing.set_result(RequestError(failure.code, str(failure)))
            if change.outcome:
                level = logging.INFO if isinstance(change.outcome, str) else logging.WARNING
                log.log(level, "write by %s: %s", master.address, str(change))


class Writer:
    """Writes to one device, one request at a time."""

    def __init__(self, poller: Poller, earlier: "Writer | None" = None) -> None:
        self._poller, self._device = poller, poller.device
        self._rules = poller.device.profile.rules
        self._latches = Latches()
        self._lock = asyncio.Lock()
        self._is_retired = False
        owes = earlier and earlier._save_is_owed and poller.device.profile.save
        self._save_is_owed: bool = bool(owes)

    async def retire(self) -> None:
        """Let the write that has the device finish, and take no more."""
        self._is_retired = True
        async with self._lock:
            pass

    def arm(self, master: Master, change: Change) -> None:
        if change.point in self._rules and self._is_command(change):
            self._latches.arm(master.address, change.point)

    def check(self, master: Master, change: Change) -> RequestError | None:
        """Round the value to what the point holds, or say why it will not be sent."""
        rule = self._rules.get(change.point)
        change.old = self._device.value(change.point)
        try:
            if not rule and change.point in self._device.config.map.points:
                protocol = self._device.profile.protocol.name
                raise RequestError(Code.BAD_ADDRESS, f"it is skipped, or {protocol} lacks it")
            if not rule or not rule.steps:
                raise RequestError(Code.BAD_ADDRESS, "it is not writable")
            if callable(change.value) and rule.point.kind == "command":
                change.value = change.value(change.old or 0)
            if not callable(change.value):
                change.value = self._accept(master, rule, change.value)
        except RequestError as error:
            change.outcome = error
            return error
        change.is_accepted = True
        return None

    def _accept(self, master: Master, rule: Rule, value: Value) -> Value:
        point, device = rule.point, self._device
        if point.guarded and value != 0 and point.name not in device.config.enable:
            reason = f"it is guarded; add it to 'enable' of device '{device.name}' to allow it"
            raise RequestError(Code.NOT_ALLOWED, reason)
        try:
            value = point.accept(value)
        except ValueError as error:
            raise RequestError(Code.BAD_VALUE, str(error)) from None
        if value == "" and device.value(point.name) != "":
            # A master that writes back what it read must not erase text that was not yet read.
            reason = "text of NULs means 'not available'; write a space to clear it"
            raise RequestError(Code.BAD_VALUE, reason)
        if point.kind == "command" and value:
            self._latches.check(master.address, point.name)
        for step in rule.steps:
            with suppress(NoValueError):
                requests_of(step, lookup_with(value, lookup_in(device.profile.options)))
        return value

    def claim(self, master: Master, change: Change) -> None:
        if not self._is_command(change):
            return
        if change.value:
            change.firing, change.fires = self._latches.claim(master.address, change.point)
        else:
            self._latches.arm(master.address, change.point)

    async def write(self, master: Master, changes: list[Change], turn: Turn) -> None:
        procedure = Procedure(self._poller, turn)
        # Before queueing, as the write that fires may be waiting in the same queue.
        for change in changes:
            if change.firing and not change.fires and not self._fires(change, changes):
                await asyncio.shield(change.firing)
        sent = [change for change in changes if change.fires or not self._is_command(change)]
        if not sent:
            await self._write_in_order(master, changes, procedure)
            return
        try:
            with self._poller.line.turn(turn):
                await self._acquire(turn)
                try:
                    if self._is_retired:
                        raise RequestError(Code.BUSY, "the device is being reloaded")
                    await self._write_in_order(master, changes, procedure)
                finally:
                    self._lock.release()
        except RequestError as error:
            failure = error
            if error.code is Code.BUSY and self._device.is_dead and not turn.started:
                failure = RequestError(Code.NO_ANSWER, f"not sent: {self._device.reason}")
            failed = next((change for change in changes if change.outcome is error), sent[0])
            if failed.outcome in (None, error):
                failed.outcome = failure
            raise failure from None

    @staticmethod
    def _fires(change: Change, changes: list[Change]) -> bool:
        """Whether this very request fires it, through another placed register."""
        return any(other.fires and other.firing is change.firing for other in changes)

    async def _acquire(self, turn: Turn) -> None:
        try:
            async with asyncio.timeout(turn.deadline - time.monotonic()):
                await self._lock.acquire()
        except TimeoutError:
            raise RequestError(Code.BUSY, "the device was not free within write_deadline") from None

    async def _write_in_order(
        self, master: Master, changes: list[Change], procedure: Procedure
    ) -> None:
        failure, unsaved = None, list[Change]()
        for change in changes:
            try:
                if change.fires:
                    # A reboot would lose the settings that this request has just changed.
                    await self._save(procedure, unsaved)
                change.outcome = await self._write_one(master, change, procedure)
            except RequestError as error:
                change.outcome = failure = error
                break
            finally:
                self._save_is_owed |= procedure.take_unsaved()
            point = self._rules[change.point].point
            if point.kind == "setting" and point.save and self._save_is_owed:
                unsaved.append(change)
        try:
            if not failure or failure.code not in (Code.NO_ANSWER, Code.LINE_DOWN):
                await self._save(procedure, unsaved)
        except RequestError as error:
            failure = failure or error
        if failure:
            for change in unsaved:
                change.outcome = RequestError(failure.code, f"written, but not saved: {failure}")
            raise failure

    async def _save(self, procedure: Procedure, unsaved: list[Change]) -> None:
        if unsaved:
            await procedure.save()
            self._save_is_owed = False
            unsaved.clear()

    async def _write_one(self, master: Master, change: Change, procedure: Procedure) -> str:
        rule = self._rules[change.point]
        if rule.point.kind == "setting":
            await procedure.read(rule.fields)
        if callable(change.value):
            change.value = self._accept(master, rule, change.value(await procedure.current(rule)))
        change.old = self._device.value(change.point)
        if rule.point.kind != "command":
            was_sent = await procedure.write(rule, change.value)
            return "done" if was_sent else "done: it had this value, so nothing was sent"
        if change.firing and change.fires:
            await procedure.write(rule, 1)
            change.firing.set_result(None)
            return "done: fired"
        if change.firing and (error := change.firing.result()):
            raise RequestError(error.code, f"not fired again; the first 1 failed: {error}")
        self._device.assume(change.point, change.value)
        return "done: not fired again" if change.value else "done: armed"

    def _is_command(self, change: Change) -> bool:
        return self._rules[change.point].point.kind == "command"
