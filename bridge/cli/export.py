"""`export`: the tag list."""

import json
from argparse import Namespace

from bridge.cli import sites
from bridge.registers.tags import tags


def main(options: Namespace) -> int:
    rows = ",\n".join(f"  {json.dumps(tag)}" for tag in tags(sites.load(options.site)))
    print(f"[\n{rows}\n]")
    return 0
