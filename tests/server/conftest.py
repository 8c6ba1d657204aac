import subprocess
from types import SimpleNamespace

import pytest

from tests.harness import need, until


@pytest.fixture
def tls(certificates):
    files = {"certificate": "bridge.pem", "key": "bridge.key", "client_ca": "ca.pem"}
    return {key: str(certificates / name) for key, name in files.items()}


@pytest.fixture
def cable(tmp_path):
    """Two serial ports joined by socat."""
    ends = SimpleNamespace(slave=tmp_path / "slave", master=tmp_path / "master")
    running = []

    def plug():
        ports = [f"pty,raw,echo=0,link={end}" for end in (ends.slave, ends.master)]
        running.append(subprocess.Popen([need("socat"), *ports]))
        until(lambda: ends.slave.exists() and ends.master.exists())

    def unplug():
        running[-1].terminate()
        running[-1].wait()

    ends.plug, ends.unplug = plug, unplug
    plug()
    yield ends
    unplug()
