import subprocess
from types import SimpleNamespace

import pytest

from tests.harness import need, until


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")

    def make(name, signer=None):
        signing = f"-CA {signer}.pem -CAkey {signer}.key" if signer else ""
        command = (
            f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} "
            f"-keyout {name}.key -out {name}.pem -addext subjectAltName=IP:127.0.0.1 {signing}"
        )
        subprocess.run(
            [need("openssl"), *command.split()], cwd=folder, check=True, capture_output=True
        )

    make("ca")
    make("stranger")
    make("bridge", "ca")
    make("master", "ca")
    return folder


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
