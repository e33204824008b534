"""Where on a map each site goes."""

import math

import numpy as np

from nines.arrays import Floats
from nines.model import Network

__all__ = ["place_sites"]

_ROUNDS = 300
_WIDEST = 1.6
"""A layout without positions may be stretched by this much to fill the width."""


def place_sites(
    network: Network, width: float = 1000, height: float = 600
) -> dict[str, tuple[float, float]]:
    """Coordinates from the top left corner of a box, the same on every run.

    Sites with positions lie as on a map of the world. The others keep distances that follow their
    hop counts. Sites that would crowd each other are then moved apart.
    """
    if not network.sites:
        return {}
    positioned = np.array([site.position is not None for site in network.sites])
    points, box = np.zeros((len(positioned), 2)), np.array([width, height], dtype=float)
    if positioned.sum() < 2:
        points = _levelled(_by_hops(_hops(network)))
        spans = np.ptp(points, axis=0)
        points[:, 0] *= np.clip(spans[1] * width / (spans[0] * height or 1), 1, _WIDEST)
    else:
        points[positioned] = _projected([site.position for site in network.sites if site.position])
        if not positioned.all():
            near = _hops(network)[np.ix_(~positioned, positioned)] ** -4
            points[~positioned] = near @ points[positioned] / near.sum(axis=1, keepdims=True)
    spans = np.ptp(points, axis=0)
    scale = min((box[spans > 1e-9] / spans[spans > 1e-9]).tolist(), default=1.0)
    points = (points - points.min(axis=0) - spans / 2) * scale + box / 2
    points = _apart(points, box, min(0.55 * math.sqrt(width * height / len(points)), width / 22))
    return {site.name: (x, y) for site, (x, y) in zip(network.sites, points.tolist(), strict=True)}


def _projected(positions: list[tuple[float, float]]) -> Floats:
    """An equirectangular projection, cut at the widest stretch of longitude that has no site."""
    latitude, longitude = np.array(positions).T
    around = np.sort(longitude % 360)
    west = around[(np.diff(around, append=around[0] + 360).argmax() + 1) % len(around)]
    shrink = math.cos(math.radians(min(abs(latitude.mean()), 70)))
    return np.column_stack([(longitude % 360 - west) % 360 * shrink, -latitude])


def _hops(network: Network) -> Floats:
    """Between all sites, whichever way links point. Separate parts are just beyond the furthest."""
    index = {site.name: number for number, site in enumerate(network.sites)}
    hops = np.full((len(index), len(index)), np.inf)
    for link in network.links:
        ends = [index[link.source], index[link.target]]
        hops[ends, ends[::-1]] = 1
    np.fill_diagonal(hops, 0)
    for via in range(len(hops)):
        np.minimum(hops, hops[:, via, None] + hops[via], out=hops)
    return hops.clip(max=float(hops[np.isfinite(hops)].max()) + 1)


def _by_hops(hops: Floats) -> Floats:
    """Stress majorisation (Gansner, Koren and North, 2004), starting from classical scaling."""
    count = len(hops)
    centred = np.eye(count) - 1 / count
    strengths, directions = np.linalg.eigh(-centred @ hops**2 @ centred / 2)
    points = _spiral(count) / 20
    points += directions[:, -2:] * np.sqrt(strengths[-2:].clip(min=0))
    weights = np.divide(1, hops**2, np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    for _ in range(_ROUNDS):
        pull = weights * hops / np.maximum(_distances(points), 1e-9)
        points = inverse @ (pull.sum(axis=1, keepdims=True) * points - pull @ points)
    return points


def _levelled(points: Floats) -> Floats:
    """Turn the layout so that it is longest from left to right."""
    _, axes = np.linalg.eigh(points.T @ points)
    return np.asarray(points @ axes[:, ::-1])


def _apart(points: Floats, box: Floats, room: float) -> Floats:
    points = points + _spiral(len(points)) / 100
    for _ in range(_ROUNDS):
        distances = _distances(points) + np.diag(np.full(len(points), np.inf))
        if distances.min() > 0.98 * room:
            break
        push = (room / np.maximum(distances, 1e-6) - 1).clip(min=0) / 4
        points = (points + push.sum(axis=1, keepdims=True) * points - push @ points).clip(0, box)
    return points.clip(0, box)


def _spiral(count: int) -> Floats:
    """Distinct nudges, to part sites that lie on one spot."""
    turns = np.arange(count) * math.pi * (3 - math.sqrt(5))
    return np.column_stack([np.cos(turns), np.sin(turns)])


def _distances(points: Floats) -> Floats:
    return np.asarray(np.hypot(*(points[:, None] - points).transpose(2, 0, 1)))
