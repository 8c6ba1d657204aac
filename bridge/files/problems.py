"""Mistakes in files: each has a file, a line and a cure."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass

from bridge.logs import printable

# What other tools call a thing, where the nearest spelling would mislead.
_OTHER_NAMES = {
    **dict.fromkeys(("float", "real"), "float32"),
    **dict.fromkeys(("parity", "stopbits", "stop_bits", "bytesize"), "format"),
    **dict.fromkeys(("slave", "slave_id"), "address"),
    "double": "float64",
    "int": "int16",
    "uint": "uint16",
    "speed": "baud",
}


@dataclass(frozen=True, order=True)
class Problem:
    file: str
    line: int
    message: str

    def __str__(self) -> str:
        text = f"{self.file}:{self.line}: " if self.line else f"{self.file}: "
        return printable(text + self.message)


class FileError(Exception):
    def __init__(self, *problems: Problem) -> None:
        self.problems = sorted(set(problems))
        super().__init__("\n".join(map(str, self.problems)))


def suggest(word: str, choices: Iterable[str]) -> str:
    """The cure for an unknown word: the nearest known one, or else all of them."""
    known = {choice.lower(): choice for choice in choices}
    if (meant := _OTHER_NAMES.get(word.lower())) in known:
        return f"did you mean '{meant}'?"
    if nearest := difflib.get_close_matches(word.lower(), known, n=1):
        return f"did you mean '{known[nearest[0]]}'?"
    if not known:
        return "there are none to choose from"
    shown = list(known.values())
    return "choose from " + ", ".join(shown[:20]) + (", ..." if len(shown) > 20 else "")
