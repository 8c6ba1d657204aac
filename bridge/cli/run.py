"""`run`: the main job."""

import asyncio
import logging
import signal
import sys
from argparse import Namespace
from collections.abc import AsyncIterator, Coroutine
from contextlib import ExitStack, asynccontextmanager
from typing import Any, TypeVar

from bridge import __version__
from bridge.cli import sites
from bridge.cli.common import CommandError
from bridge.config.site import Site
from bridge.logs import start_logging
from bridge.runtime import Runtime
from bridge.server.server import ListenError, Server

log = logging.getLogger(__name__)
T = TypeVar("T")


def main(options: Namespace) -> int:
    site = sites.load(options.site)
    start_logging(logging.INFO)
    log.info("modbus-bridge %s runs %s", __version__, site.path)
    with ExitStack() as stack:
        if options.simulate:
            from bridge.cli.simulation import simulated

            site = stack.enter_context(simulated(site))
        run_loop(_run(site))
    log.info("stopped")
    return 0


async def _run(site: Site) -> None:
    stop = stop_signal()
    async with serving(site):
        await stop.wait()


def run_loop(work: Coroutine[Any, Any, T]) -> T:
    if sys.platform == "win32":
        return asyncio.run(work)
    import uvloop

    return uvloop.run(work)


def stop_signal() -> asyncio.Event:
    """Set by SIGTERM and Ctrl-C."""
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in signal.SIGINT, signal.SIGTERM:
        if sys.platform == "win32":
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
        else:
            loop.add_signal_handler(number, stop.set)
    return stop


@asynccontextmanager
async def serving(site: Site) -> AsyncIterator[Server]:
    runtime = Runtime(site)
    server = Server(runtime)
    try:
        # Listeners come first, so that a second bridge fails before it touches a line.
        await server.start()
        runtime.start()
        yield server
    except ListenError as error:
        raise CommandError(str(error)) from None
    finally:
        await server.stop()
        await runtime.stop()
