"""The files of `server.tls`, as Modbus/TCP Security wants them used."""

import os
import ssl
from pathlib import Path

from bridge.config.schema import TlsKeys


def _refuse_password() -> str:
    raise ValueError("the key has a password, which an unattended bridge cannot type; remove it")


def tls_context(keys: TlsKeys, folder: Path) -> ssl.SSLContext:
    """TLS 1.2 or later, and no master without a certificate. Raises ValueError."""
    paths = {key: folder / getattr(keys, key) for key in ("certificate", "key", "client_ca")}
    for key, path in paths.items():
        if not os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises on a closed folder
            raise ValueError(
                f"{key}: there is no file {path} to read; give a path relative to this file"
            )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.verify_mode = ssl.CERT_REQUIRED
    what = "certificate and key must be a matching pair of PEM files"
    try:
        context.load_cert_chain(paths["certificate"], paths["key"], _refuse_password)
        what = "client_ca must be a PEM certificate"
        context.load_verify_locations(paths["client_ca"])
    except OSError as error:
        raise ValueError(f"{what} ({getattr(error, 'reason', None) or error.strerror})") from None
    return context
