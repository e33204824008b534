"""``nines schema``"""

from nines.cli.shell import print_json
from nines.formats.json_schema import json_schema


def schema() -> None:
    """Print the network file's JSON Schema, for editors."""
    print_json(json_schema())
