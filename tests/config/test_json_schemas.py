from pathlib import Path

import pytest
import yaml
from jsonschema import Draft7Validator

from bridge.config.json_schema import json_schema
from bridge.maps.device_map import shipped_maps

TESTS = Path(__file__).parent.parent
SITE = (TESTS / "compatibility/site.yaml").read_text(encoding="utf-8")


def complaints(kind, text):
    Draft7Validator.check_schema(schema := json_schema(kind))
    return [error.message for error in Draft7Validator(schema).iter_errors(yaml.safe_load(text))]


@pytest.mark.parametrize(
    "path", [*shipped_maps().values(), TESTS / "maps/io4.yaml"], ids=lambda p: p.stem
)
def test_true_maps_pass(path):
    assert complaints("map", path.read_text(encoding="utf-8")) == []


def test_a_true_site_passes_in_any_case():
    assert complaints("site", SITE.replace("spinel97", "Spinel97")) == []


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("on_bad:", "onbad:"),
        ("exception", "except"),
        ("base: 200", "base: 70000"),
        ("port: /dev/ttyUSB0,", ""),
    ],
)
def test_a_wrong_site_fails(old, new):
    assert complaints("site", SITE.replace(old, new))


@pytest.mark.parametrize(("old", "new"), [("kind: output", "kind: out"), ("channels", "chanels")])
def test_a_wrong_map_fails(old, new):
    assert complaints("map", (TESTS / "maps/io4.yaml").read_text().replace(old, new))
