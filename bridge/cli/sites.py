"""Loading a site for a command."""

import sys
from pathlib import Path

from bridge.config.loader import load_site
from bridge.config.site import Site


def load(path: Path) -> Site:
    site = load_site(path)
    for warning in site.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return site
