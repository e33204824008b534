import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("nines", derandomize=True, deadline=None, database=None)
settings.load_profile("nines")


@pytest.fixture(scope="session")
def datasets():
    if not (folder := os.environ.get("NINES_DATASETS")):
        pytest.skip("set NINES_DATASETS to the folder of public networks (docs/development.md)")
    return Path(folder)


@pytest.fixture(scope="session")
def command():
    """Run one of the installed commands as a user would; with --json, return the document."""

    def run(name, *arguments, status=0, **options):
        line = [Path(sys.executable).with_name(name), *map(str, arguments)]
        result = subprocess.run(line, capture_output=True, text=True, timeout=280, **options)
        assert result.returncode == status, result.stderr
        assert "Traceback" not in result.stderr
        return json.loads(result.stdout) if "--json" in line and status == 0 else result

    return run
