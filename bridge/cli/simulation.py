"""A site with simulated devices in place of its ports."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from bridge.config.site import Site
from bridge.simulator import MODELS, Device, SimulatedLine

log = logging.getLogger(__name__)


@contextmanager
def simulated(site: Site) -> Iterator[Site]:
    with ExitStack() as stack:
        lines = {}
        for name, keys in site.lines.items():
            line = SimulatedLine(_devices(site, name), baud=keys.baud, bits=keys.format.bits)
            stack.enter_context(line)
            lines[name] = keys.model_copy(update={"port": line.port, "direction": "auto"})
        log.warning("the devices are simulated: no value comes from a real sensor")
        yield replace(site, lines=lines)


def _devices(site: Site, line: str) -> list[Device]:
    devices: dict[object, Device] = {}
    for config in site.devices_on(line):
        model, protocol = MODELS.get(config.map.keys.model), config.profile.protocol.name
        if not model or protocol not in model.protocols:
            log.warning("there is no simulator of device '%s'; it will not answer", config.name)
            continue
        # Two probes of one thermometer are two devices in a site file.
        device = model.for_options(protocol, config.address, config.profile.options)
        devices.setdefault((config.profile.protocol.family, config.address), device)
    return list(devices.values())
