"""What a user installs is whole, and works away from the checkout."""

import json
import os
import subprocess
import sys
import zipfile
from importlib.metadata import distribution
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PROGRAMS = [point.name for point in distribution("nines-te").entry_points]


def test_the_wheel_holds_every_file_and_plans_a_bundled_example(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site := tmp_path / "site")
    for package in ROOT.glob("*/nines*/py.typed"):
        for file in package.parent.rglob("*"):
            if file.is_file() and "__pycache__" not in file.parts:
                assert (site / file.relative_to(package.parents[1])).exists(), file

    script = "import nines.formats.examples as e; print(e.examples()['triangle'])"
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
    assert subprocess.check_output([sys.executable, "-c", script], **options).startswith(str(site))
    plan = [sys.executable, "-m", "nines", "plan", "example:triangle", "--json"]
    assert (
        json.loads(subprocess.check_output(plan, **options))["classes"][0]["percentile_loss"] == 0
    )


@pytest.mark.parametrize("name", PROGRAMS)
def test_version_and_completion(command, name):
    assert distribution("nines-te").version in command(name, "--version").stdout
    variable = f"_{name.upper().replace('-', '_')}_COMPLETE"
    typed = {variable: "complete_bash", "COMP_WORDS": f"{name} --vers", "COMP_CWORD": "1"}
    assert command(name, env=os.environ | typed).stdout.split() == ["--version"]
