"""A site: everything that one bridge serves."""

from dataclasses import dataclass
from pathlib import Path

from bridge.config.layout import Layout
from bridge.config.schema import LineKeys, ServerKeys
from bridge.files.problems import Problem
from bridge.maps.device_map import DeviceMap
from bridge.maps.points import COMMON, Point
from bridge.maps.profile import Profile


@dataclass(frozen=True)
class DeviceConfig:
    name: str
    map: DeviceMap
    profile: Profile
    line: str
    address: int
    poll: float
    max_age: float
    on_bad: str
    enable: frozenset[str]

    @property
    def points(self) -> dict[str, Point]:
        """Its map's points, and the common ones that it lacks."""
        return COMMON | self.map.points


@dataclass(frozen=True)
class Route:
    line: str
    address: int
    write: bool


@dataclass(frozen=True)
class Site:
    path: Path
    server: ServerKeys
    lines: dict[str, LineKeys]
    devices: dict[str, DeviceConfig]
    layout: Layout
    routes: dict[int, Route]
    warnings: list[Problem]

    def devices_on(self, line: str) -> list[DeviceConfig]:
        return [device for device in self.devices.values() if device.line == line]
