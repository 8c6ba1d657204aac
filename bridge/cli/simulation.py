"""A site with simulated devices in place of its ports."""

import logging
from dataclasses import replace
from typing import Self

from bridge.config.site import DeviceConfig, Site
from bridge.simulator import MODELS, Device, SimulatedLine

log = logging.getLogger(__name__)


class Simulation:
    def __init__(self) -> None:
        self._lines: dict[tuple[str, int, int], SimulatedLine] = {}
        self._devices: dict[object, Device] = {}

    def __enter__(self) -> Self:
        log.warning("the devices are simulated: no value comes from a real sensor")
        return self

    def __exit__(self, *_: object) -> None:
        for line in self._lines.values():
            line.stop()

    def of(self, site: Site) -> Site:
        """Lines and devices that an earlier site had too keep their state."""
        lines = {}
        for name, keys in site.lines.items():
            line = SimulatedLine([], baud=keys.baud, bits=keys.format.bits)
            line = self._lines.setdefault((name, keys.baud, keys.format.bits), line)
            devices = filter(None, map(self._device, site.devices_on(name)))
            # Two probes of one thermometer are two devices in a site file.
            line.devices = list(dict.fromkeys(devices))
            line.start()
            lines[name] = keys.model_copy(update={"port": line.port, "direction": "auto"})
        return replace(site, lines=lines, is_simulated=True)

    def _device(self, config: DeviceConfig) -> Device | None:
        model, protocol = MODELS.get(config.map.keys.model), config.profile.protocol.name
        if not model or protocol not in model.protocols:
            log.warning("there is no simulator of device '%s'; it will not answer", config.name)
            return None
        device = model.for_options(protocol, config.address, config.profile.options)
        return self._devices.setdefault((config.line, model, protocol, config.address), device)
