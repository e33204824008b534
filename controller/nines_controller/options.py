"""The options and defaults that ``nines-controller`` and ``ninesctl`` share."""

from pathlib import Path
from typing import Annotated

import typer

__all__ = ["ETCD_LEASE_SECONDS", "InsecureFlag", "TlsOption"]

ETCD_LEASE_SECONDS = 5
"""By default etcd takes 1 to 2 s to replace its own leader, and twice that after a split vote."""

TlsOption = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        envvar="NINES_TLS",
        help="Use mutual TLS, with a folder from `ninesctl certs`.",
    ),
]
InsecureFlag = Annotated[
    bool, typer.Option("--insecure", help="Allow gRPC in the clear beyond loopback.")
]
