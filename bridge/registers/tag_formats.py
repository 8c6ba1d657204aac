"""The tag list as JSON, as CSV for a spreadsheet, and as Markdown."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from bridge.logs import printable

Tags = list[dict[str, Any]]
COLUMNS = (
    *("device", "point", "unit_id", "table", "address", "reference", "count"),
    *("type", "order", "scale", "unit", "access", "description"),
)


def as_json(tags: Tags) -> str:
    rows = ",\n".join(f"  {json.dumps(tag)}" for tag in tags)
    return f"[\n{rows}\n]\n"


def _cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula, also after a local separator."""
    if not isinstance(value, str):
        return value
    return re.sub(r"(^|;)(?=[\s\"]*[=+\-@＝＋－＠])", r"\1'", printable(value))  # noqa: RUF001


def as_csv(tags: Tags) -> str:
    # Without the byte-order mark, Excel reads °C in the machine's code page.
    text = io.StringIO("\ufeff")
    text.seek(1)
    csv.writer(text).writerows([COLUMNS, *([_cell(tag[key]) for key in COLUMNS] for tag in tags)])
    return text.getvalue()


def markdown_table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(cells: Sequence[object]) -> str:
        # An underscore inside a word is no markup.
        marks = r"[\\`*\[\]<>|&~]|\b_|_\b"
        return f"| {' | '.join(re.sub(marks, _escape, printable(str(c))) for c in cells)} |\n"

    return line(heading) + "|---" * len(heading) + "|\n" + "".join(map(line, rows))


def _escape(mark: re.Match[str]) -> str:
    return {"<": "&lt;", ">": "&gt;", "&": "&amp;"}.get(mark[0], f"\\{mark[0]}")


def as_markdown(tags: Tags) -> str:
    heading = [column.replace("_", " ").capitalize() for column in COLUMNS]
    return markdown_table(heading, ([tag[key] for key in COLUMNS] for tag in tags))


FORMATS: dict[str, Callable[[Tags], str]] = {
    "json": as_json,
    "csv": as_csv,
    "markdown": as_markdown,
}
