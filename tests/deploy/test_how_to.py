import json
import subprocess
import sys

import pytest

from tests.deploy.files import ROOT
from tests.deploy.machines import TRANSFER


@pytest.mark.emulation
def test_the_how_to_attaches_hand_built_switches_and_hosts():
    private = ["unshare", "--net", "--mount", "--pid", "--kill-child", "--mount-proc"]
    line = [*private, sys.executable, "-m", "tests.deploy.machines"]
    result = subprocess.run(line, capture_output=True, text=True, cwd=ROOT, timeout=240)

    assert result.returncode == 0, result.stderr
    assert "Traceback" not in result.stderr
    seen = json.loads(result.stdout)
    assert [known["sla"] for known in seen["status"]["classes"]] == ["met"]
    assert "rate 8Mbit" in seen["limits"]
    assert seen["arrived"] == [TRANSFER, TRANSFER]
