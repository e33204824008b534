"""Nothing that docs/surface.txt promises goes away, and nothing becomes public by accident."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def entries(listing):
    lines = (line.partition(" |") for line in listing.splitlines())
    return {f"{subject} {part}" for subject, _, parts in lines for part in ("", *parts.split())}


def test_the_public_surface_is_as_promised():
    line = [sys.executable, "-m", "tests.surface"]
    present = entries(subprocess.check_output(line, cwd=ROOT, text=True))
    promised = entries((ROOT / "docs" / "surface.txt").read_text())
    gone, new = sorted(promised - present), sorted(present - promised)
    assert not gone, f"users rely on these, so put them back: {gone}"
    assert not new, f"to promise {new}, run: python -m tests.surface > docs/surface.txt"
