import pytest

from tests.controller.simulation.wan import simulate


@pytest.fixture
def play(tmp_path):
    """Decorates a story, which is run at once on a controller that has settled on this network."""

    def on(network, **flags):
        def run(story):
            async def whole(wan):
                wan.write(network)
                await wan.start(**flags)
                await wan.settled()
                await story(wan)

            simulate(whole, tmp_path)

        return run

    return on
