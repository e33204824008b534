"""Start the controller, brokers and agents on an emulated WAN, each as the command a user runs."""

import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from nines_testbed.emulation.layout import HOST_INTERFACE
from nines_testbed.emulation.wan import Wan
from nines_testbed.errors import EmulationError

__all__ = ["Daemons"]

Result = TypeVar("Result")

_POLL_SECONDS = 0.05
_STOPPING_SECONDS = 60


class Daemons:
    """Each is known by a name such as `controller` or `broker-s1`, and logs to NAME.log.

    They talk over Unix sockets in the WAN's folder, which reach across network namespaces.
    """

    def __init__(self, wan: Wan, replicas: int = 1) -> None:
        self._wan = wan
        self.controllers = ["controller", *(f"controller-{n}" for n in range(2, replicas + 1))]
        self.controller_address = self.address(self.controllers[0])
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        self.paused: set[str] = set()
        self._commands: dict[str, tuple[list[str], str | None]] = {}

    def address(self, name: str) -> str:
        """Where a controller or a broker listens."""
        return f"unix:{self._wan.folder}/{name}.sock"

    def broker(self, site: str) -> str:
        return f"broker-{self._wan.layout.stations[site].switch}"

    def agent(self, site: str) -> str:
        return f"agent-{self._wan.layout.stations[site].host}"

    def start_controller(
        self,
        network: Path,
        scheme: str,
        http: str,
        extra_flags: Sequence[str] = (),
        name: str = "controller",
    ) -> str:
        flags = [f"--scheme={scheme}", f"--listen={self.address(name)}", f"--http={http}"]
        # Links flap on purpose here, and each restore is meant to be answered.
        flags += [f"--state={self._wan.folder}/state-{scheme}", "--hold-down=0"]
        return self._launch(name, "nines_controller", [str(network), *flags, *extra_flags])

    def start_broker(self, site: str) -> str:
        flags = [
            *self._wan.layout.broker_flags(site),
            *(f"--controller={self.address(name)}" for name in self.controllers),
            f"--switch={self._wan.openflow_address(site)}",
            f"--listen={self.broker_address(site)}",
        ]
        return self._launch(self.broker(site), "nines_broker", flags)

    def start_agent(self, site: str) -> str:
        host = self._wan.layout.stations[site].host
        flags = [f"--broker={self.broker_address(site)}", f"--interface={HOST_INTERFACE}"]
        return self._launch(self.agent(site), "nines_agent", [*flags, f"--host={host}"], site)

    def broker_address(self, site: str) -> str:
        return self.address(self.broker(site))

    def start(self, name: str, command: list[str], site: str | None = None) -> str:
        """Run any command as a daemon, in a site's host or on the machine's network."""
        self._commands[name] = command, site
        self.restart(name)
        return name

    def stop(self, name: str, how: signal.Signals = signal.SIGTERM) -> None:
        process = self.running.pop(name)
        process.send_signal(how)
        try:
            process.wait(_STOPPING_SECONDS)
        except subprocess.TimeoutExpired:
            raise EmulationError(f"{name} outlived {how.name} by {_STOPPING_SECONDS} s") from None

    def restart(self, name: str) -> None:
        """Start a stopped daemon as it was started before."""
        command, site = self._commands[name]
        self.running[name] = self._wan.spawn(command, self.log(name), site)

    @contextmanager
    def pausing(self, name: str) -> Iterator[None]:
        """Freeze a daemon for the length of the block. Its connections stay open."""
        self.running[name].send_signal(signal.SIGSTOP)
        self.paused.add(name)
        try:
            yield
        finally:
            self.paused.remove(name)
            self.running[name].send_signal(signal.SIGCONT)

    def log(self, name: str) -> Path:
        return self._wan.folder / f"{name}.log"

    def reap_exited(self) -> Iterator[str]:
        """Forget each daemon that has exited, and yield how it ended."""
        for name, process in list(self.running.items()):
            if process.poll() is not None:
                del self.running[name]
                log_tail = self.log(name).read_text(errors="replace").splitlines()[-15:]
                yield "\n".join([f"{name} exited with status {process.returncode}:", *log_tail])

    def wait_for(
        self, what: str, condition: Callable[[], Result | None], seconds: float = 60
    ) -> Result:
        """Return the first true result of `condition`. Gives up at once if a daemon has died."""
        deadline = time.monotonic() + seconds
        while not (result := condition()):
            for exit_report in self.reap_exited():
                raise EmulationError(exit_report)
            if time.monotonic() > deadline:
                headline = f"waited {seconds:g} s in vain for {what}"
                raise EmulationError("\n".join([headline, *self._latest_warnings()]))
            time.sleep(_POLL_SECONDS)
        return result

    def _latest_warnings(self) -> Iterator[str]:
        """Each daemon's latest warning or error. The logs go when the WAN does."""
        for name in self.running:
            lines = self.log(name).read_text(errors="replace").splitlines()
            warnings = [line for line in lines if "WARNING" in line or "ERROR" in line]
            yield from (f"  {name}: {line}" for line in warnings[-1:])

    def _launch(self, name: str, package: str, flags: list[str], site: str | None = None) -> str:
        # By module, since under sudo the commands' folder is seldom on the PATH.
        launcher = f"from {package}.cli import main; main()"
        return self.start(name, [sys.executable, "-P", "-c", launcher, *flags], site)
