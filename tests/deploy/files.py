"""What is in deploy/, read as the programs that use it would."""

import configparser
import json
import re
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"

# What Grafana fills in when a dashboard is first opened.
_VARIABLES = {"job": "nines", "class": ".+", "link": ".+", "__range": "1h", "__rate_interval": "1m"}


def dashboards():
    paths = sorted((DEPLOY / "grafana/dashboards").glob("*.json"))
    return [json.loads(path.read_text()) for path in paths]


def filled(query):
    return re.sub(r"\$(\w+)", lambda found: _VARIABLES[found[1]], query)


def rules(kind):
    """The names of all rules of one kind, `alert` or `record`."""
    files = (yaml.safe_load(path.read_text()) for path in DEPLOY.glob("prometheus/*.rules.yml"))
    groups = [group for file in files for group in file["groups"]]
    return {rule[kind] for group in groups for rule in group["rules"] if kind in rule}


def service(name):
    """A unit's [Service] section. Of a key that is repeated, the last."""
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read_string((DEPLOY / f"systemd/{name}.service").read_text().replace("\\\n", ""))
    return unit["Service"]
