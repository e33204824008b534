"""Keep an interface's HTB tree as wanted, and read its counters."""

import asyncio
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from nines_agent import hashing, htb, tc, u32
from nines_protos.traffic import Traffic

__all__ = ["Shaper", "Usage"]

log = logging.getLogger(__name__)

# Listing filters is slow, so for each this many of them, one more audit skips the listing.
_FILTERS_AN_AUDIT = 2048


class Usage(NamedTuple):
    """A leaf's running totals. The kernel counts drops in packets only, so `offered_bytes` takes
    a dropped packet to be as large as those sent around the same time."""

    offered_bytes: int = 0
    sent_bytes: int = 0
    sent_packets: int = 0
    dropped_packets: int = 0
    packet_size: float = 1514

    def advanced(self, sent_bytes: int, sent_packets: int, dropped_packets: int) -> "Usage":
        if sent_bytes < self.sent_bytes:
            return Usage().advanced(sent_bytes, sent_packets, dropped_packets)
        # The kernel's packet counts are 32 bits wide.
        packets = (sent_packets - self.sent_packets) % 2**32
        dropped = (dropped_packets - self.dropped_packets) % 2**32
        sent = sent_bytes - self.sent_bytes
        size = sent / packets if packets else self.packet_size
        offered = self.offered_bytes + sent + round(dropped * size)
        return Usage(offered, sent_bytes, sent_packets, dropped_packets, size)


class Shaper:
    """Methods raise OSError with what `tc` said. The tree outlives the shaper and the process."""

    def __init__(self, interface: str) -> None:
        self._interface = interface
        self._tc = tc.Tc()
        self._limits: Mapping[Traffic, float] | None = None
        # None when the kernel has to be asked: at first, and after anything went wrong.
        self._tree: htb.Tree | None = None
        # What made the kernel refuse a filter may be in no listing, such as another's hash table.
        self._filter_refused = False
        self._batches = self._skipped_listings = 0
        self._usage: dict[tuple[Traffic, int], Usage] = {}
        self._lock = asyncio.Lock()

    async def enforce(self, limits: Mapping[Traffic, float]) -> None:
        """Raises ValueError if the limits do not fit, and then keeps those that it had."""
        hashing.check_fits(limits)
        async with self._lock:
            expected = limits if self._limits is None else self._limits
            tree = self._tree or htb.parse_tree(*await self._read(), expected)
            batch, result = self._changes(tree, limits)
            self._limits = limits
            # A leaf that ends and returns starts its counters again.
            self._usage = {key: totals for key, totals in self._usage.items() if key[0] in limits}
            await self._apply(batch, result)

    async def audit(self) -> dict[Traffic, Usage]:
        """Read the counters, and undo whatever others have done to the tree."""
        if self._limits is None:
            return {}
        # A new limit does not wait for this reading, but makes it out of date.
        batches, cached = self._batches, self._cached_filters()
        listing, classifier = await self._read(cached)
        async with self._lock:
            if self._batches != batches:
                listing, classifier = await self._read(self._cached_filters())
            tree = htb.parse_tree(listing, classifier, self._limits)
            counters = htb.parse_counters(listing)
            self._usage = {
                key: self._usage.get(key, Usage()).advanced(*counters[leaf.number])
                for traffic, leaf in tree.leaves.items()
                for key in [(traffic, leaf.number)]
            }
            batch, result = self._changes(tree, self._limits)
            await self._apply(batch, result)
            if batch:
                log.warning("the limits had drifted, and took %d commands to repair", len(batch))
            await self._tc.prepare()
            return {traffic: totals for (traffic, _), totals in self._usage.items()}

    async def aclose(self) -> None:
        await self._tc.close()

    def _cached_filters(self) -> u32.Classifier | None:
        if self._tree is None:
            return None
        due = self._skipped_listings >= len(self._tree.classifier.nodes) // _FILTERS_AN_AUDIT
        self._skipped_listings = 0 if due else self._skipped_listings + 1
        return None if due else self._tree.classifier

    def _changes(
        self, tree: htb.Tree, limits: Mapping[Traffic, float]
    ) -> tuple[list[str], htb.Tree]:
        if self._filter_refused:
            damaged = replace(tree.classifier, root_link=u32.RootLink.DAMAGED, exact=False)
            tree = tree._replace(classifier=damaged)
        return htb.changes(self._interface, tree, limits)

    async def _apply(self, batch: list[str], result: htb.Tree) -> None:
        self._tree, self._filter_refused = None, False
        try:
            await self._tc.run(batch)
        except tc.CommandError as error:
            self._filter_refused = error.command.startswith("filter")
            raise
        finally:
            self._batches += bool(batch)
        self._tree = result

    async def _read(self, cached: u32.Classifier | None = None) -> tuple[str, u32.Classifier]:
        """The listing of qdiscs and classes, and the filters."""
        kinds = "qdisc", "class", *(() if cached else ("filter",))
        queries = [f"{kind} show dev {self._interface}" for kind in kinds]
        listing = await tc.listing(queries, "-statistics")
        return listing, cached or await asyncio.to_thread(u32.parse, listing)
