"""`maps`: the shipped maps."""

from argparse import Namespace

from bridge.cli.common import WRONG_USAGE, CommandError, print_table
from bridge.files.problems import suggest
from bridge.maps.device_map import DeviceMap, shipped_maps


def main(options: Namespace) -> int:
    shipped = shipped_maps()
    if options.name is None:
        maps = {name: DeviceMap(path) for name, path in shipped.items()}
        rows = [(name, each.keys.model, ", ".join(each.protocols)) for name, each in maps.items()]
        print_table([("Map", "Model", "Protocols"), *rows])
    elif path := shipped.get(options.name.lower()):
        print(path.read_text(encoding="utf-8"), end="")
    else:
        cure = suggest(options.name, shipped)
        raise CommandError(f"no shipped map is called '{options.name}'; {cure}", WRONG_USAGE)
    return 0
