"""A site for a command: loading it, naming its parts, and reaching its ports."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bridge.cli.common import WRONG_USAGE, CommandError
from bridge.config.loader import load_site
from bridge.config.site import DeviceConfig, Site
from bridge.files.problems import suggest
from bridge.lines.port import IN_USE, PortError
from bridge.maps.points import Point


def load(path: Path) -> Site:
    site = load_site(path)
    for warning in site.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return site


def device_of(site: Site, name: str) -> DeviceConfig:
    if name not in site.devices:
        raise CommandError(
            f"there is no device '{name}'; {suggest(name, site.devices)}", WRONG_USAGE
        )
    return site.devices[name]


def point_of(site: Site, text: str) -> tuple[DeviceConfig, Point]:
    name, dot, point = text.rpartition(".")
    if not dot:
        raise CommandError(f"write the point as DEVICE.POINT, not as '{text}'", WRONG_USAGE)
    device = device_of(site, name)
    points = device.named_points
    if point not in points:
        raise CommandError(
            f"'{name}' has no point '{point}'; {suggest(point, points)}", WRONG_USAGE
        )
    return device, points[point]


def port_error(site: Site | None, reason: str) -> CommandError:
    if IN_USE in reason:
        console = f" at {site.web.url}" if site and site.web else " ('web' in its site file)"
        reason += f". If that is a running bridge, use its console{console}, or stop it first"
    return CommandError(reason)


@contextmanager
def port_errors(site: Site | None = None) -> Iterator[None]:
    try:
        yield
    except PortError as error:
        raise port_error(site, str(error)) from None
