"""Labels that follow from what they stand for, so that restarts and re-plans keep them."""

import hashlib
import json
from collections.abc import Iterable

from nines import InputError

__all__ = ["Meaning", "assign_labels"]

Meaning = tuple[str, ...]
"""What a label stands for, such as ``("tunnel", source, *links)``."""

_FIRST, _END = 16, 1 << 20  # MPLS reserves the labels below 16.
_SPACE = _END - _FIRST


def assign_labels(meanings: Iterable[Meaning]) -> dict[Meaning, int]:
    """Hash each meaning to a label. Of those that collide, the later in sorted order move on."""
    ordered = sorted(set(meanings))
    if len(ordered) > _SPACE * 0.9:
        raise InputError(f"{len(ordered):,} labels are more than MPLS has; use fewer tunnels")
    labels, taken = {}, set()
    for meaning in ordered:
        digest = hashlib.blake2s(json.dumps(meaning).encode(), digest_size=8).digest()
        offset = int.from_bytes(digest) % _SPACE
        while offset in taken:
            offset = (offset + 1) % _SPACE
        taken.add(offset)
        labels[meaning] = _FIRST + offset
    return labels
