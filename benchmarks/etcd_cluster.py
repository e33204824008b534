"""A real etcd cluster on loopback, for the tests and the benchmark of replicas."""

import json
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, Request, build_opener

_START_SECONDS = 60
_open = build_opener(ProxyHandler({})).open


def free_port() -> int:
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return int(listener.getsockname()[1])


@dataclass
class Cluster:
    members: dict[str, "subprocess.Popen[bytes]"]
    """By the URL at which each serves clients."""

    @property
    def urls(self) -> str:
        return ",".join(self.members)

    def restart(self, url: str) -> None:
        """Start a member again, after it was killed."""
        self.members[url].wait()
        self.members[url] = subprocess.Popen(self.members[url].args, stderr=subprocess.DEVNULL)

    def call(self, method: str, token: str = "", **request: Any) -> Any:
        """Ask the first member's JSON gateway."""
        url, headers = f"{next(iter(self.members))}/v3/{method}", {"Authorization": token}
        with _open(Request(url, json.dumps(request).encode(), headers if token else {})) as reply:
            return json.load(reply)

    def leader(self) -> str:
        """The URL of etcd's own leader, once it has one."""
        deadline = time.monotonic() + _START_SECONDS
        while time.monotonic() < deadline:
            for url in self.members:
                with suppress(OSError):
                    if metric(url, "etcd_server_is_leader"):
                        return url
            time.sleep(0.05)
        raise TimeoutError(f"etcd at {self.urls} elected no leader")


def metric(url: str, name: str) -> float:
    with _open(f"{url}/metrics", timeout=5) as reply:
        lines = reply.read().decode().splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith(f"{name} "))


@contextmanager
def cluster(folder: Path, size: int = 1, **settings: Any) -> Iterator[Cluster]:
    """``settings`` are those of etcd's configuration file, and None leaves one out."""
    peers = {f"m{number}": f"http://127.0.0.1:{free_port()}" for number in range(size)}
    scheme = "https" if "client_transport_security" in settings else "http"
    started = Cluster({})
    try:
        for name, peer_url in peers.items():
            url = f"{scheme}://127.0.0.1:{free_port()}"
            given = {
                "name": name,
                "data_dir": str(folder / name),
                "initial_cluster": ",".join(map("=".join, peers.items())),
                "listen_peer_urls": peer_url,
                "initial_advertise_peer_urls": peer_url,
                "listen_client_urls": url,
                "advertise_client_urls": url,
                "enable_grpc_gateway": True,
            } | settings
            named = {k.replace("_", "-"): value for k, value in given.items() if value is not None}
            (file := folder / f"{name}.json").write_text(json.dumps(named))
            with (folder / f"{name}.log").open("w") as log:
                started.members[url] = subprocess.Popen(["etcd", "--config-file", file], stderr=log)
        yield started
    finally:
        for process in started.members.values():
            process.kill()
            process.wait()
