"""The `web` section, with its token read."""

from dataclasses import dataclass, field
from pathlib import Path

from bridge.config.links import address_text, local_host
from bridge.config.schema import WebKeys
from bridge.files.problems import FileError
from bridge.files.text import read_text

MAX_TOKEN = 256
# A shorter one could be guessed.
SAFE_TOKEN = 16
MAKE_TOKEN = "make one with: python3 -c 'import secrets; print(secrets.token_urlsafe())'"


@dataclass(frozen=True)
class Web:
    host: str
    port: int
    hosts: frozenset[str] = frozenset()
    token: str | None = field(default=None, repr=False)

    @property
    def url(self) -> str:
        return f"http://{address_text(local_host(self.host), self.port)}/"


def web_of(keys: WebKeys, folder: Path) -> Web:
    """Raises ValueError."""
    token = None
    if keys.token_file:
        try:
            token = read_text(folder / keys.token_file).content.strip()
        except FileError as error:
            raise ValueError(f"{error}; {MAKE_TOKEN}") from None
        if not (0 < len(token) <= MAX_TOKEN and token.isascii() and token.isprintable()):
            raise ValueError(
                f"a token is one line of 1 to {MAX_TOKEN} ASCII characters; {MAKE_TOKEN}"
            )
    return Web(*keys.listen, frozenset(keys.hosts), token)
