"""What the commands share: their exit statuses, and tables for a terminal."""

from collections.abc import Iterable, Sequence

from bridge.logs import printable

FAILED = 1
WRONG_USAGE = 2


class CommandError(Exception):
    def __init__(self, message: str, status: int = FAILED) -> None:
        super().__init__(message)
        self.status = status


def print_table(rows: Iterable[Sequence[object]]) -> None:
    """The first row is the heading."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
