"""A real Prometheus beside a testbed, with the rules that a deployment would have.

with prometheus(testbed) as address:
    urlopen(f"http://{address}/api/v1/alerts")
"""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.client import HTTPConnection
from pathlib import Path

from nines_testbed.errors import EmulationError
from nines_testbed.testbed import Testbed, free_address

__all__ = ["find_prometheus", "prometheus", "rule_files"]

_INTERVAL = "1s"


def find_prometheus() -> str:
    if not (program := shutil.which("prometheus")):
        raise EmulationError("Prometheus is not installed; run: apt-get install prometheus")
    return program


def rule_files() -> list[Path]:
    package = Path(__file__).parent
    in_wheel, in_checkout = package / "prometheus", package.parents[1] / "deploy/prometheus"
    return sorted((in_wheel if in_wheel.is_dir() else in_checkout).glob("*.rules.yml"))


@contextmanager
def prometheus(testbed: Testbed) -> Iterator[str]:
    """Yields its HOST:PORT, on loopback, once it answers queries. It ends with the testbed."""
    folder, address = testbed.wan.folder, free_address()
    settings = {
        "global": {"scrape_interval": _INTERVAL, "evaluation_interval": _INTERVAL},
        "rule_files": list(map(str, rule_files())),
        "scrape_configs": [{"job_name": "nines", "static_configs": [{"targets": [testbed.http]}]}],
    }
    (folder / "prometheus.yml").write_text(json.dumps(settings), encoding="utf-8")
    command = [
        find_prometheus(),
        f"--config.file={folder}/prometheus.yml",
        f"--storage.tsdb.path={folder}/prometheus",
        # The folder is in memory.
        "--storage.tsdb.retention.size=256MB",
        f"--web.listen-address={address}",
    ]
    testbed.daemons.start("prometheus", command)
    try:
        testbed.daemons.wait_for("Prometheus", lambda: _is_ready(address))
        yield address
    finally:
        if "prometheus" in testbed.daemons.running:
            testbed.daemons.stop("prometheus")


def _is_ready(address: str) -> bool:
    connection = HTTPConnection(address, timeout=5)
    try:
        connection.request("GET", "/-/ready")
        return connection.getresponse().status == HTTPStatus.OK
    except OSError:
        return False
    finally:
        connection.close()
