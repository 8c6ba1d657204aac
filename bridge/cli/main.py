"""The command line. Exit status: 0 done, 1 a device or the system failed, 2 wrong usage or file."""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from bridge import __version__
from bridge.cli.common import FAILED, WRONG_USAGE, CommandError
from bridge.files.problems import FileError
from bridge.logs import printable

INTERRUPTED = 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="modbus-bridge",
        description="One Modbus register map for Spinel and Modbus RTU sensors.",
        epilog="To see it work without hardware: modbus-bridge demo",
    )
    parser.add_argument("--version", action="version", version=f"modbus-bridge {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, does: str, example: str, site: bool = True) -> argparse.ArgumentParser:
        added = commands.add_parser(
            name,
            help=does,
            description=f"{does[0].upper()}{does[1:]}.",
            epilog=f"example:\n  modbus-bridge {name} {example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        if site:
            added.add_argument("site", type=Path, metavar="SITE", help="the site file")
        return added

    run = command("run", "serve a site's devices to Modbus masters", "site.yaml")
    run.add_argument("--simulate", action="store_true", help="put simulated devices on the lines")

    demo = command("demo", "serve five simulated sensors", "--once", site=False)
    demo.add_argument("--once", action="store_true", help="print their values and exit")
    demo.add_argument(
        "--listen", metavar="ADDRESS:PORT", help="default: 127.0.0.1:5020, or a free port"
    )

    command("check", "report every mistake, or print the register table", "site.yaml")

    export = command("export", "print the tag list", "site.yaml --format json > tags.json")
    export.add_argument("--format", choices=["json"], default="json", type=str.lower)

    maps = command("maps", "list the shipped maps, or print one", "NAME > mine.yaml", site=False)
    maps.add_argument("name", nargs="?", metavar="NAME", help="the map to print")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # What goes to a file is UTF-8 on every system; a terminal shows what it can.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="replace")
    try:
        # Each command imports only what it needs.
        status: int = importlib.import_module(f"bridge.cli.{options.command}").main(options)
        sys.stdout.flush()
    except FileError as error:
        print(error, file=sys.stderr)
        return WRONG_USAGE
    except CommandError as error:
        print(f"modbus-bridge: {printable(str(error))}", file=sys.stderr)
        return error.status
    except KeyboardInterrupt:
        return INTERRUPTED
    except OSError as error:
        # Otherwise Python tries the same output again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            print(f"modbus-bridge: {printable(str(error))}", file=sys.stderr)
        return FAILED
    return status
