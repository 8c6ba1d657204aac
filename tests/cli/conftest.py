import subprocess
import sys
from types import SimpleNamespace

import pytest

from tests.harness import PATIENCE, until

COMMAND = [sys.executable, "-m", "bridge"]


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
