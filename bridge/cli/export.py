"""`export`: the tag list."""

import sys
from argparse import Namespace

from bridge.cli import sites
from bridge.registers.tag_formats import FORMATS
from bridge.registers.tags import tags


def main(options: Namespace) -> int:
    # As bytes, so that Windows leaves the CSV's line ends alone.
    sys.stdout.buffer.write(FORMATS[options.format](tags(sites.load(options.site))).encode())
    return 0
