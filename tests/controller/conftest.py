import asyncio

import pytest

from nines.formats.examples import resolve
from tests.controller.rig import Controller


@pytest.fixture
def triangle(tmp_path):
    """The triangle in a file that the test may edit."""
    path = tmp_path / "triangle.yaml"
    path.write_text(resolve("example:triangle").read_text())
    return path


@pytest.fixture
async def controllers(tmp_path):
    """Makes controllers that are stopped afterwards, and must have logged no traceback."""
    made = []

    def make(source, *options):
        made.append(Controller(source, tmp_path / f"state{len(made)}", *options))
        return made[-1]

    yield make
    for controller in made:
        await controller.close()
    for controller in made:
        assert "Traceback" not in controller.log.read_text()


@pytest.fixture
def ctl(command):
    async def run(controller, *arguments, **options):
        line = "ninesctl", "--controller", controller.address, *arguments
        return await asyncio.to_thread(command, *line, **options)

    return run
