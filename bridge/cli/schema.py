"""`schema`: a JSON Schema of site or map files."""

import json
from argparse import Namespace

from bridge.config.json_schema import json_schema


def main(options: Namespace) -> int:
    print(json.dumps(json_schema(options.kind), indent=1))
    return 0
