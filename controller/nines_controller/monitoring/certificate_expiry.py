"""When the certificates that the controller depends on expire, as warnings and as metrics."""

from collections.abc import Iterator
from pathlib import Path

from cryptography import x509
from prometheus_client.core import GaugeMetricFamily, Metric

from nines_controller.planning.network_file import NetworkFile
from nines_rpc.certificates import RENEW, CredentialsWatch, Validity, log_daily, read_files
from nines_rpc.security import Identity

__all__ = ["Expiry"]

_RENEW_FOR_ETCD = "replace it, and restart the controller"


class Expiry:
    """A broker's certificate is remembered after it has left, since that may be why it has."""

    def __init__(
        self, tls: Path | None, etcd_tls: tuple[Path, Path, Path] | None, file: NetworkFile
    ) -> None:
        self._own = CredentialsWatch(tls) if tls else None
        self._for_etcd = read_files(*etcd_tls) if etcd_tls else None
        self._brokers: dict[str, Validity] = {}
        self._file = file

    def note(self, peer: Identity, certificate: x509.Certificate) -> None:
        if peer.role == "broker":
            self._brokers[peer.site] = Validity.of(f"the certificate of {peer}", certificate)

    @property
    def warnings(self) -> list[str]:
        """Of the brokers only the first to expire is named: they are usually issued together."""
        found = self._own.warnings if self._own else []
        if etcd := self._for_etcd:
            found += [each.warning(_RENEW_FOR_ETCD) for each in (etcd.own, etcd.authority)]
        if ending := [each for each in self._of_sites().values() if each.warning()]:
            others = f" (brokers in all: {len(ending)})" * (len(ending) > 1)
            found.append(min(ending, key=lambda each: each.end).warning(RENEW + others))
        return list(filter(None, found))

    def collect(self) -> Iterator[Metric]:
        ends = {("broker", site): each.end for site, each in self._of_sites().items()}
        if self._own:
            own = self._own.current
            ends |= {("controller", ""): own.own.end, ("ca", ""): own.authority.end}
        if etcd := self._for_etcd:
            ends |= {("etcd-client", ""): etcd.own.end, ("etcd-ca", ""): etcd.authority.end}
        family = GaugeMetricFamily(
            "nines_certificate_expiry_timestamp_seconds",
            "When it expires.",
            labels=["certificate", "site"],
        )
        for labels, end in ends.items():
            family.add_metric(labels, end.timestamp())
        yield family

    async def watch(self) -> None:
        def warnings() -> list[str]:
            if self._own:
                self._own.inspect()
            return self.warnings

        await log_daily(warnings)

    def _of_sites(self) -> dict[str, Validity]:
        names = (site.name for site in self._file.network.sites) if self._brokers else ()
        return {name: self._brokers[name] for name in names if name in self._brokers}
