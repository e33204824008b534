import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.controller.conftest import controllers  # noqa: F401

EXAMPLE = Path(__file__).parents[2] / "examples" / "plugin"


@pytest.fixture(scope="session")
def example_site(tmp_path_factory):
    """A folder into which pip has installed the example package."""
    source = shutil.copytree(EXAMPLE, tmp_path_factory.mktemp("source") / "plugin")
    site = tmp_path_factory.mktemp("site")
    offline = "--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"
    line = [sys.executable, "-m", "pip", "install", "--quiet", *offline, "--target", site, source]
    subprocess.run(line, check=True)
    return site


@pytest.fixture
def example(example_site, monkeypatch):
    """Every process that the test starts has the example package."""
    monkeypatch.setenv("PYTHONPATH", str(example_site))
    return example_site


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Gives those processes a package: one module, and the lines of its entry points."""
    (site := tmp_path / "site").mkdir()
    monkeypatch.setenv("PYTHONPATH", str(site))

    def add(name, code, *entries):
        (site / f"{name}.py").write_text(code)
        (metadata := site / f"{name}-1.0.dist-info").mkdir()
        (metadata / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (metadata / "entry_points.txt").write_text("\n".join(["[nines.schemes]", *entries]))

    return add
