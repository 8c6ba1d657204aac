"""A site at work: its lines and devices, and the image that they keep fresh."""

import asyncio
import time
from collections.abc import Callable
from functools import partial

from bridge.config.layout import BRIDGE
from bridge.config.site import Site
from bridge.devices import writer
from bridge.devices.changes import Change, Master
from bridge.devices.device import Device, Quality
from bridge.devices.load import LoadWatch
from bridge.devices.poller import Poller
from bridge.encoding import Value
from bridge.failures import Code
from bridge.lines.line import Line
from bridge.maps.points import QUALITY
from bridge.registers.image import Image

TICK = 0.25
LOAD_INTERVAL = 10.0


class Runtime:
    def __init__(self, site: Site) -> None:
        now = time.monotonic()
        self.site = site
        self.image = Image(site.layout)
        self.lines = {name: Line(name, settings) for name, settings in site.lines.items()}
        self.devices = {name: Device(config, now) for name, config in site.devices.items()}
        # From then on the image may hold a value that is too old, until `tick` has run.
        self.fresh_until = 0.0
        self.on_tick: list[Callable[[], None]] = [line.flush_log for line in self.lines.values()]
        self._started_at = now
        self._pollers = {
            name: Poller(device, self.lines[device.config.line])
            for name, device in self.devices.items()
        }
        self._writers = {name: writer.Writer(poller) for name, poller in self._pollers.items()}
        self._tasks: list[asyncio.Task[None]] = []
        for device in self.devices.values():
            device.attach(partial(self._publish, device.name), now)
        for line in self.lines.values():
            line.on_change.append(partial(self._line_changed, line))
        self.tick()

    def start(self) -> None:
        for line in self.lines.values():
            line.start()
        work = [self._keep_ticking(), self._watch_load()]
        work += (poller.run() for poller in self._pollers.values())
        self._tasks = [asyncio.create_task(each) for each in work]

    async def stop(self) -> None:
        """Let the exchanges in flight finish, and close the ports."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await asyncio.gather(*(line.stop() for line in self.lines.values()))

    async def write(self, master: Master, changes: list[Change], asked_at: float) -> None:
        allowance = self.site.server.write_deadline
        await writer.write(self._writers, master, changes, asked_at, allowance)

    def tick(self) -> None:
        """Bring ages, qualities and the bridge's own points up to the time."""
        now = time.monotonic()
        expiries = [device.tick(now) for device in self.devices.values()]
        uptime = int(now - self._started_at)
        for point, value in (
            ("heartbeat", uptime % 65536),
            ("uptime", uptime),
            ("devices", len(self.devices)),
            ("devices_bad", sum(d.quality is not Quality.GOOD for d in self.devices.values())),
            ("lines_down", sum(bool(line.down) for line in self.lines.values())),
        ):
            self.image.publish(BRIDGE, point, value, None)
        self.fresh_until = min([now + TICK, *expiries])

    def _publish(self, device: str, point: str, value: Value | None, code: Code | None) -> None:
        self.image.publish(device, point, value, code)
        if point == QUALITY.name:
            self.fresh_until = 0.0

    def _line_changed(self, line: Line) -> None:
        now = time.monotonic()
        for device in self.devices.values():
            if device.config.line == line.name:
                device.line_changed(line.down, now)
        self.fresh_until = 0.0

    async def _keep_ticking(self) -> None:
        while True:
            await asyncio.sleep(TICK)
            self.tick()
            for callback in self.on_tick:
                callback()

    async def _watch_load(self) -> None:
        watches = {name: LoadWatch(name) for name in self.lines}
        while True:
            await asyncio.sleep(LOAD_INTERVAL)
            for name, watch in watches.items():
                watch.judge([each for each in self._pollers.values() if each.line.name == name])
