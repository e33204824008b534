"""The options that ``nines-controller`` and ``ninesctl`` share."""

from pathlib import Path
from typing import Annotated

import typer

__all__ = ["InsecureFlag", "TlsOption"]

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
