"""How near each member of etcd is to its quota, and keeping it away from there.

etcd keeps every old value until it is compacted, which by default is never.
"""

import asyncio
import logging
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, NoReturn

from prometheus_client.core import GaugeMetricFamily, Metric

from nines_controller.store.base import StoreError
from nines_controller.store.gateway import OUT_OF_SPACE, Gateway, Member

__all__ = ["QuotaWatch"]

log = logging.getLogger(__name__)

_CHECK_SECONDS = 10.0
_CALL_SECONDS = 3.0
_COMPACT_AT, _WARN_AT = 0.5, 0.8
_DEFAULT_QUOTA = 2 << 30


class _Usage(NamedTuple):
    size: float
    """Of the file, which is what the quota limits. Compaction frees room within it."""
    in_use: float
    quota: float
    alarmed: bool
    revision: int


class QuotaWatch:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._usage: dict[str, _Usage | None] = {}
        """By URL; None for a member that does not answer."""
        self._compacted = 0

    @property
    def warnings(self) -> list[str]:
        if any(usage.alarmed for usage in self._answers.values()):
            return [OUT_OF_SPACE]
        shares = {url: usage.size / usage.quota for url, usage in self._answers.items()}
        return [
            f"etcd at {url} is at {share:.0%} of its quota, at which no replica can be elected; "
            "run `etcdctl compact REVISION` and `etcdctl defrag --cluster`, or raise its "
            "quota-backend-bytes"
            for url, share in shares.items()
            if share >= _WARN_AT
        ]

    def collect(self) -> Iterator[Metric]:
        up = GaugeMetricFamily("nines_etcd_member_up", "Whether it answers.", labels=["member"])
        for url, usage in self._usage.items():
            up.add_metric([url], usage is not None)
        yield up
        for name, meaning, attribute in (
            ("database_bytes", "The size of its database.", "size"),
            ("quota_bytes", "The size at which it refuses writes.", "quota"),
            ("out_of_space", "Whether etcd's NOSPACE alarm is raised.", "alarmed"),
        ):
            family = GaugeMetricFamily(f"nines_etcd_{name}", meaning, labels=["member"])
            for url, usage in self._answers.items():
                family.add_metric([url], getattr(usage, attribute))
            yield family

    async def run(self, may_compact: Callable[[], bool]) -> NoReturn:
        while True:
            earlier, warned = self._answers, self.warnings
            members = self._gateway.members
            found = await asyncio.gather(*map(self._measure, members))
            self._usage = {member.url: usage for member, usage in zip(members, found, strict=True)}
            for warning in self.warnings:
                if warning not in warned:
                    log.warning("%s", warning)
            crowded = (usage.in_use >= _COMPACT_AT * usage.quota for usage in found if usage)
            if earlier and any(crowded) and may_compact():
                # Up to the last check only, which spares other clients the revisions they are at.
                await self._compact(min(usage.revision for usage in earlier.values()))
            await asyncio.sleep(_CHECK_SECONDS)

    @property
    def _answers(self) -> dict[str, _Usage]:
        return {url: usage for url, usage in self._usage.items() if usage}

    async def _measure(self, member: Member) -> _Usage | None:
        gateway = self._gateway
        try:
            status = await gateway.ask(member, "maintenance/status", {}, _CALL_SECONDS)
            quota = await gateway.metric(member, "etcd_server_quota_backend_bytes", _CALL_SECONDS)
        except StoreError:
            return None
        size = float(status.get("dbSize", 0))
        return _Usage(
            size,
            float(status.get("dbSizeInUse", size)),
            math.inf if quota and quota < 0 else quota or _DEFAULT_QUOTA,
            any("NOSPACE" in error for error in status.get("errors", ())),
            int(status.get("header", {}).get("revision", 0)),
        )

    async def _compact(self, revision: int) -> None:
        if revision <= self._compacted:
            return
        self._compacted = revision
        try:
            await self._gateway.call("kv/compaction", {"revision": revision}, _CALL_SECONDS, 0)
            log.info("etcd is half full: compacted its history up to revision %d", revision)
        except StoreError as error:
            if "has been compacted" not in str(error):
                log.warning("cannot compact etcd, which is half full: %s", error)
