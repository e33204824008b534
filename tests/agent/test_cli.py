import pytest
from typer.testing import CliRunner

from nines_agent.cli import app


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "interface: required, but not given"),
        (["--interface=nines-absent"], "this host has no interface nines-absent"),
        (["--interface=two words"], "interface: String should match"),
    ],
)
def test_bad_settings_exit_2(tmp_path, flags, message):
    result = CliRunner().invoke(app, [f"--broker=unix:{tmp_path}/broker", *flags])

    assert result.exit_code == 2
    assert message in result.stderr
