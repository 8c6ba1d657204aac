import pytest
import yaml

from bridge.simulator import SimulatedLine
from tests.harness import MAPS


@pytest.fixture
def bench(tmp_path, cleanup):
    """Simulated devices on a line, and a `site.yaml` that calls the first of them `it`."""

    def start(*devices, baud=9600, line=None, transport="pty", **keys):
        for device in devices:
            device.baud, device.drift = device.baud or baud, False
        wire = cleanup.enter_context(SimulatedLine(devices, baud=baud, transport=transport))
        first = devices[0]
        entry = {"map": MAPS[type(first)], "protocol": first.protocol, "address": first.address}
        site = {
            "server": {"listen": "127.0.0.1:0"},
            "lines": {"bus": {"port": wire.port, "baud": baud, "retries": 2, **(line or {})}},
            "devices": {"it": {**entry, "line": "bus", "base": 100, **keys}},
        }
        (tmp_path / "site.yaml").write_text(yaml.safe_dump(site))
        return wire

    return start
