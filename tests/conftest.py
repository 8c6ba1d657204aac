import logging
import subprocess
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from bridge import simulator
from tests.harness import GOOD, MAPS, PATIENCE, RunningBridge, until

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")

COMMAND = [sys.executable, "-m", "bridge"]


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def start(tmp_path, cleanup, caplog):
    """Starts a bridge on a site. A traceback in its log fails the test."""
    caplog.set_level(logging.INFO, "bridge")

    def start(site):
        bridge = RunningBridge(tmp_path / "site.yaml", site)
        cleanup.callback(bridge.close)
        return bridge

    yield start
    cleanup.close()
    assert [each.getMessage() for each in caplog.get_records("call") if each.exc_info] == []


@pytest.fixture
def rig(start, cleanup, tmp_path):
    """Simulated devices on one line, as `d1`, `d2`, ... at 100, 200, ..., and a master.

    The time-out is long, so that a busy test machine causes no retries; tests of faults shorten it.
    """

    def rig(*devices, line=None, site=None, wait=True, transport="pty", before=None, **keys):
        line = {"baud": 115200, "timeout": "5s", **(line or {})}
        link = tmp_path / "port" if transport == "pty" else None
        wire = simulator.SimulatedLine(devices, baud=line["baud"], transport=transport, link=link)
        if before:
            before(wire)
        cleanup.enter_context(wire)
        entries = {
            f"d{number}": {
                "map": MAPS.get(type(device)),
                "line": "bus",
                "protocol": device.protocol,
                "address": device.address,
                "base": 100 * number,
                "poll": "50ms",
                "max_age": "60s",
                **keys,
            }
            for number, device in enumerate(devices, 1)
        }
        site = {"lines": {"bus": {"port": wire.port, **line}}, "devices": entries, **(site or {})}
        site["server"] = {"write_deadline": "20s", **site.get("server", {})}
        bridge = start(site)
        master = bridge.connect()
        for entry in site["devices"].values() if wait else ():
            master.await_quality(GOOD, entry["base"])
        return SimpleNamespace(bridge=bridge, master=master, wire=wire)

    return rig


@pytest.fixture
def cli(tmp_path):
    """Runs a command to its end, in the test's folder."""

    def run(*arguments, status=0, input=""):
        done = subprocess.run(
            [*COMMAND, *map(str, arguments)],
            cwd=tmp_path,
            input=input,
            capture_output=True,
            encoding="utf-8",
            timeout=3 * PATIENCE,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stdout + done.stderr
        return done

    return run


@pytest.fixture
def background(tmp_path):
    """Starts a command, and waits until its output holds `ready`."""
    processes = []

    def start(*arguments, ready):
        path = tmp_path / f"output{len(processes)}"
        with path.open("w") as file:
            process = subprocess.Popen(
                [*COMMAND, *map(str, arguments)], cwd=tmp_path, stdout=file, stderr=file
            )
        processes.append(process)
        until(lambda: ready in path.read_text() or process.poll() is not None)
        assert ready in path.read_text()
        return SimpleNamespace(process=process, output=path.read_text)

    yield start
    for process in processes:
        process.kill()
        process.wait()
