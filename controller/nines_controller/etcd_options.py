"""The flags of ``nines-controller`` that say how to use etcd."""

import os
import ssl
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nines import InputError, units
from nines.cli.shell import quantity
from nines_controller.settings import ETCD_LEASE_SECONDS

if TYPE_CHECKING:
    from nines_controller.store import Store

__all__ = ["EtcdOptions"]

_PASSWORD = "NINES_ETCD_PASSWORD"


def _lease(text: str) -> int:
    seconds = units.parse_duration(text)
    if not (seconds.is_integer() and 2 <= seconds <= 3600):
        raise ValueError("must be whole seconds, from 2s (etcd grants no less) to 1h")
    return int(seconds)


@dataclass(frozen=True)
class EtcdOptions:
    etcd: Annotated[
        str | None,
        typer.Option(
            metavar="URL,...", help="Share state and elect a leader here, not in --state."
        ),
    ] = None
    etcd_prefix: Annotated[
        str, typer.Option(metavar="KEY", help="What replicas of one network share.")
    ] = "/nines"
    etcd_tls: Annotated[
        tuple[Path, Path, Path] | None,
        typer.Option(metavar="CA CERT KEY", help="For an etcd that wants client certificates."),
    ] = None
    etcd_user: Annotated[
        str | None,
        typer.Option(metavar="NAME", help=f"Log in, with --etcd-password-file or ${_PASSWORD}."),
    ] = None
    etcd_password_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Holds the password, on one line.")
    ] = None
    etcd_lease: Annotated[
        int, quantity(_lease, "TIME", "A standby takes over this long after the leader is lost.")
    ] = ETCD_LEASE_SECONDS
    etcd_compact: Annotated[
        bool, typer.Option(help="Compact all of etcd's history when it is half full.")
    ] = True

    def check(self) -> None:
        if not self.etcd and replace(self, etcd=None) != EtcdOptions():
            raise InputError("the --etcd-... flags need --etcd")
        if self.etcd_password_file and not self.etcd_user:
            raise InputError("--etcd-password-file needs --etcd-user")

    def open(self) -> "Store | None":
        """None without ``--etcd``. Raises StoreError, or OSError for TLS files."""
        # Imported here because every planning process imports this module, and needs none of it.
        from nines_controller.store.etcd import EtcdStore
        from nines_controller.store.gateway import Login

        if not self.etcd:
            return None
        login = Login(self.etcd_user, self._password) if self.etcd_user else None
        if login:
            login.password()  # Refuse at once what could never log in.
        return EtcdStore(
            self.etcd.split(","),
            self.etcd_prefix,
            self._tls(),
            login=login,
            lease=self.etcd_lease,
            compact=self.etcd_compact,
        )

    def _password(self) -> str:
        from nines_controller.store import StoreError

        if (file := self.etcd_password_file) is None:
            if not (password := os.environ.get(_PASSWORD)):
                raise StoreError(f"--etcd-user needs --etcd-password-file or ${_PASSWORD}")
            return password
        try:  # Not as other files are read: a password must be neither normalised nor quoted.
            lines = list(filter(str.strip, file.read_text(encoding="utf-8-sig").split("\n")))
        except OSError as error:
            raise StoreError(f"{file}: cannot read etcd's password: {error.strerror}") from None
        except UnicodeError:
            raise StoreError(f"{file}: etcd's password is not UTF-8 text") from None
        if len(lines) != 1:
            raise StoreError(f"{file}: expected etcd's password on one line, and nothing else")
        return lines[0]

    def _tls(self) -> ssl.SSLContext | None:
        if self.etcd_tls is None:
            return None
        authority, certificate, key = self.etcd_tls
        context = ssl.create_default_context(cafile=authority)
        context.load_cert_chain(certificate, key)
        return context
