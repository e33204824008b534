import itertools
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from nines_controller.monitoring.metrics import Snapshot
from nines_protos.v1.operator_pb2 import Status
from tests.controller.surface import rendered
from tests.deploy.files import DEPLOY, ROOT, dashboards, rules

UNITS = sorted(DEPLOY.glob("systemd/*.service"))
MANUAL = ROOT / "docs/monitoring.md"


def succeeds(*line):
    result = subprocess.run(line, capture_output=True, text=True, cwd=DEPLOY / "prometheus")
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def exported():
    text = rendered(Snapshot(Status(plan={})))
    names = re.findall(r"^# TYPE (nines_\w+)", text, re.MULTILINE)
    return {name for name in names if not name.endswith("_created")}


def test_prometheus_accepts_the_configuration_and_every_alert_passes_its_cases(program):
    assert "2 rule files" in succeeds(program("promtool"), "check", "config", "prometheus.yml")
    succeeds(program("promtool"), "test", "rules", "rules.test.yml")
    tests = yaml.safe_load((DEPLOY / "prometheus/rules.test.yml").read_text())["tests"]
    cases = [case for test in tests for case in test.get("alert_rule_test", ())]
    assert {case["alertname"] for case in cases if "exp_alerts" in case} == rules("alert")


def test_rules_and_dashboards_use_only_metrics_that_exist():
    for path in [*DEPLOY.glob("prometheus/*.rules.yml"), *DEPLOY.glob("grafana/*/*.json")]:
        used = re.findall(r"(?<!:)\bnines_\w+", path.read_text())
        assert {re.sub("_(bucket|count|sum)$", "", name) for name in used} <= exported()


def test_the_manual_lists_every_metric_and_rule():
    listed = set(re.findall(r"^\| `((?:\w+:)?nines_[\w:]+|Nines\w+)`", MANUAL.read_text(), re.M))
    assert listed == exported() | rules("alert") | rules("record")


def test_dashboards_tile_their_grid():
    assert len({dashboard["uid"] for dashboard in dashboards()}) == 3
    for dashboard in dashboards():
        cells = [
            cell
            for x, y, w, h in (map(p["gridPos"].get, "xywh") for p in dashboard["panels"])
            for cell in itertools.product(range(x, x + w), range(y, y + h))
        ]
        assert sorted(cells) == list(itertools.product(range(24), range(len(cells) // 24)))


@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.stem)
def test_a_unit_is_valid_and_confined(unit, program, tmp_path):
    installed = tmp_path / unit.name
    installed.write_text(
        unit.read_text().replace("/opt/nines/bin", str(Path(sys.executable).parent))
    )
    # An unknown key is only a warning.
    assert unit.name not in succeeds(program("systemd-analyze"), "verify", installed)
    succeeds(program("systemd-analyze"), "security", "--offline=true", "--threshold=25", installed)
