"""The library from a real Jupyter kernel, and from a script with no `__main__` guard."""

import json
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

pytestmark = pytest.mark.slow

NOTEBOOK = Path(__file__).parents[2] / "docs" / "compare-schemes.ipynb"

SCRIPT = """
import json, sys
import nines
from nines.schemes import ReactivePlan

print("started", nines.__version__, "networkx" in sys.modules)

class Quarter(ReactivePlan):
    scheme = "quarter"

    def ration(self, state):
        print("a scheme may print")
        router = self.routes.router(state)
        router.grow(state.routable, limit=0.25)
        return router

network = nines.load_network("example:triangle")
print(json.dumps(nines.compare(network, [Quarter, "scenario-best"]).records()))
"""


def test_the_example_notebook(tmp_path, monkeypatch):
    monkeypatch.delenv("NINES_DATASETS", raising=False)
    for variable in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell("print(results.to_json(orient='index'))"))
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()

    *outputs, last = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    results = json.loads(last.text)
    assert {row["status"] for row in results.values()} == {"done"}
    assert results["flexile"]["percentile_loss"] < results["teavar"]["percentile_loss"]
    assert results["flexile"]["percentile_loss"] < results["equal-share"]["percentile_loss"] < 1
    pages = [output.data.get("text/html", "") for output in outputs if "data" in output]
    assert sum("nines-result" in page for page in pages) == 5
    assert "image/png" in outputs[-1].data


def test_a_plain_script_compares_a_class_of_its_own(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    printed = subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, text=True)
    started, records = printed.splitlines()
    assert started == f"started {version('nines-te')} False"
    losses = [(row["scheme"], row["percentile_loss"]) for row in json.loads(records)]
    assert losses == [("quarter", 0.75), ("scenario-best", 0.5)]
