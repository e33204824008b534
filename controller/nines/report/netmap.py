"""A map of the network, as SVG."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nines.arrays import Floats
from nines.model import Link, Network
from nines.report.charts import INK, drawing
from nines.report.layout import place_sites
from nines.report.markup import Markup, tag
from nines.units import format_rate

__all__ = ["LinkStyle", "network_map"]

_WIDTH, _MARGIN = 1080, np.array([64, 34])
_LONGEST_LABEL = 18
_AROUND = np.array([(1, 0), (-1, 0), (0, -1), (0, 1), (1, -1), (-1, -1), (1, 1), (-1, 1)])

_Curve = tuple[Floats, Floats, Floats]
"""The start, control point and end of a quadratic Bézier curve."""


@dataclass(frozen=True, slots=True)
class LinkStyle:
    colour: str = "#98a2b0"
    note: str = ""
    """Shown under the pointer, after the link's name and capacity."""
    dashed: bool = False


def network_map(
    network: Network,
    styles: Mapping[str, LinkStyle] | None = None,
    legend: Sequence[LinkStyle] = (),
) -> Markup:
    """A link's width follows its capacity, and ``styles`` colours it by id. Elements have
    ``data-link`` or ``data-site``, for a page that changes them. The legend shows its notes."""
    positioned = any(site.position for site in network.sites)
    height = (150 if positioned else 90) * math.sqrt(len(network.sites))
    box = np.array([_WIDTH, np.clip(height, 260, 1100)]) - 2 * _MARGIN
    placed = place_sites(network, *box.tolist())
    points = np.reshape(list(placed.values()), (-1, 2))
    points += _MARGIN - (0, min(points[:, 1], default=0))
    at = dict(zip(placed, points, strict=True))

    widest = max((link.capacity for link in network.links), default=0) or 1
    crowded = len(at) > 40
    shapes, busy = [], [points]
    for link, bend in _bends(network, at):
        style = (styles or {}).get(link.id, LinkStyle())
        width = 1 + (2 if crowded else 3.5) * link.capacity / widest
        pieces = _pieces(network, link, at, bend)
        shapes.append(_link(link, pieces, style, width))
        for start, control, end in pieces:
            t = np.linspace(0, 1, 2 + int(math.dist(start, end) / 8))[:, None]
            busy.append((1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end)
    shapes += _sites(at, np.concatenate(busy), 11 if crowded else 13)

    bottom = max(np.concatenate(busy)[:, 1], default=0) + _MARGIN[1] + 12
    for position, style in enumerate(legend):
        left = _MARGIN[0] + 170 * position
        sample = tag("path", d=f"M{left} {bottom:.0f}h26", stroke=style.colour, stroke_width=4)
        shapes += [sample, tag("text", style.note, x=left + 33, y=bottom + 4, fill=INK)]
    return drawing(f"Map of {network.name}", _WIDTH, bottom + 12, *shapes)


def _bends(network: Network, at: Mapping[str, Floats]) -> Iterator[tuple[Link, float]]:
    """How far each link bows: parallel links fan out, and a lone one steers clear of sites that
    it would otherwise seem to join."""
    total = Counter(frozenset((link.source, link.target)) for link in network.links)
    drawn: Counter[frozenset[str]] = Counter()
    points = np.array(list(at.values()))
    for link in network.links:
        ends, start, end = frozenset((link.source, link.target)), at[link.source], at[link.target]
        if total[ends] > 1:
            fanned = (drawn[ends] - (total[ends] - 1) / 2) * min(14, 70 / total[ends])
            drawn[ends] += 1
            yield link, fanned if link.source < link.target else -fanned
            continue
        length = math.dist(start, end) or 1
        direction = (end - start) / length
        along = (points - start) @ direction / length
        between = (along > 0.02) & (along < 0.98)
        aside = ((points - start) @ (-direction[1], direction[0]))[between]
        bends = np.array([0, -12, 12, -24, 24, -40, 40])
        gaps = np.abs(aside - np.outer(bends, (4 * along * (1 - along))[between]))
        yield link, float(bends[gaps.min(axis=1, initial=11).argmax()])


def _pieces(network: Network, link: Link, at: Mapping[str, Floats], bend: float) -> list[_Curve]:
    """One curve; or two, if the link's short way round the world leaves the map at one side."""
    start, end = at[link.source], at[link.target]
    longitude = {site.name: site.position[1] for site in network.sites if site.position}
    if {link.source, link.target} <= longitude.keys() and abs(end[0] - start[0]) > _WIDTH / 3:
        eastwards = (longitude[link.target] - longitude[link.source]) % 360 < 180
        if eastwards != (end[0] > start[0]):
            down, edge = (start[1] + end[1]) / 2, _WIDTH * eastwards
            leaving, entering = np.array([edge, down]), np.array([_WIDTH - edge, down])
            return [_curve(start, leaving, bend / 4), _curve(entering, end, bend / 4)]
    return [_curve(start, end, bend)]


def _curve(start: Floats, end: Floats, bend: float) -> _Curve:
    across, down = (end - start) / (math.dist(start, end) or 1)
    return start, (start + end) / 2 + 2 * bend * np.array([-down, across]), end


def _link(link: Link, pieces: list[_Curve], style: LinkStyle, width: float) -> Markup:
    def spot(point: Floats) -> str:
        return f"{point[0]:.1f} {point[1]:.1f}"

    path = "".join(f"M{spot(start)}Q{spot(control)} {spot(end)}" for start, control, end in pieces)
    if link.directed:
        start, control, end = pieces[0]
        tip = (start + 2 * control + end) / 4
        back = (start - end) * 8 / (math.dist(start, end) or 1)
        side = np.array([-back[1], back[0]]) * 0.6
        path += f"M{spot(tip + back + side)}L{spot(tip)}L{spot(tip + back - side)}"
    return tag(
        "path",
        tag("title", f"{link.id}: {format_rate(link.capacity)}{style.note and ', '}{style.note}"),
        d=path,
        fill="none",
        stroke=style.colour,
        stroke_width=width,
        stroke_dasharray="6 5" if style.dashed else None,
        data_link=link.id,
    )


def _sites(at: Mapping[str, Floats], on_links: Floats, size: int) -> Iterator[Markup]:
    """Each label takes the side of its site that covers no site or label, and the fewest links."""
    centres = np.reshape(list(at.values()), (-1, 2))
    halves = np.full_like(centres, 6)
    for name, point in at.items():
        label = name if len(name) <= _LONGEST_LABEL else f"{name[: _LONGEST_LABEL - 1]}…"
        half = np.array([0.31 * size * len(label) + 1, 0.55 * size])
        sides = point + _AROUND * (half + np.where(_AROUND.all(axis=1), 4, 7)[:, None])
        overlaps = (half + halves - np.abs(sides[:, None] - centres)).clip(min=0).prod(axis=2)
        crossings = (np.abs(sides[:, None] - on_links) < half).all(axis=2)
        outside = np.abs(sides[:, 0] - _WIDTH / 2) + half[0] > _WIDTH / 2
        x, y = best = sides[(overlaps.sum(axis=1) + crossings.sum(axis=1) + 1e4 * outside).argmin()]
        centres, halves = np.vstack([centres, best]), np.vstack([halves, half])
        dot = tag("circle", cx=point[0], cy=point[1], r=0.4 * size, stroke_width=1.5)
        text = tag("text", label, x=x, y=y + 0.35 * size, stroke_width=3, paint_order="stroke")
        yield tag(
            "g",
            tag("title", name),
            dot,
            text,
            fill="#1c2430",
            stroke="#fff",
            stroke_linejoin="round",
            font_size=size,
            text_anchor="middle",
            data_site=name,
        )
