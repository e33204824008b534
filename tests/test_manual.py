"""The manual's commands and code run as written, and its links lead somewhere."""

import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
READY = {"nines-controller": "planned in", "nines-testbed up": "Up."}


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def commands(text):
    return [line for block in blocks(text, "sh") for line in block.splitlines()]


def sections(page):
    return dict(
        re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", page.read_text(), re.MULTILINE | re.DOTALL)
    )


def play(lines, folder):
    """Run the lines in turn. One that stays in its terminal is stopped with Ctrl-C at the end."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": folder, "env": os.environ | {"PATH": path}, "text": True}
    options |= {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    outputs = []
    with ExitStack() as stack:
        for line in (line.removeprefix("sudo ") for line in lines):
            if ready := next((text for name, text in READY.items() if f"{name} " in line), None):
                process = subprocess.Popen(["bash", "-c", f"exec {line}"], **options)
                stack.enter_context(process)
                stack.callback(process.send_signal, signal.SIGINT)
                assert any(ready in printed for printed in process.stdout), line
            else:
                result = subprocess.run(["bash", "-c", line], timeout=120, **options)
                assert result.returncode == 0, f"{line}\n{result.stdout}"
                outputs.append(result.stdout)
    return outputs


@pytest.mark.slow
def test_the_readme(tmp_path):
    lines = [line for line in commands(PAGES[0].read_text()) if line.startswith("nines")]
    assert all(play(lines, tmp_path))
    assert (tmp_path / "triangle.html").exists()


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    *without_root, _ = sections(ROOT / "docs" / "tutorial.md").values()
    outputs = play([line for text in without_root for line in commands(text)], tmp_path)
    assert re.search(r"gold +99% +50%", outputs[2])
    assert re.search(r"gold +99% +0%", outputs[3])
    assert re.search(r"backup +active", outputs[-1])


@pytest.mark.emulation
def test_the_tutorials_testbed(tmp_path):
    *_, last = sections(ROOT / "docs" / "tutorial.md").values()
    _, flows, _ = play(commands(last), tmp_path)
    assert re.search(r"gold .* 100%", flows)


@pytest.mark.parametrize("name", ["api.md", "importing.md", "library.md", "writing-a-scheme.md"])
@pytest.mark.slow
def test_python_examples(name):
    (example,) = blocks((ROOT / "docs" / name).read_text(), "python")
    assert "assert" in example
    exec(example, {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert anchor in slugs, f"{target}#{anchor}"
