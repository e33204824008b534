"""Line charts as SVG. Each carries its own legend and styles, so it can be copied out alone."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Literal, Self

import numpy as np

from nines.arrays import Floats
from nines.report.markup import Markup, tag
from nines.units import format_percent

__all__ = ["INK", "Axis", "Series", "cumulative", "drawing", "line_chart", "swatch"]

INK = "#556070"

Point = tuple[float, float]

# The first seven are Okabe and Ito's colours for colour-blind readers. Dashes tell lines apart in
# print, and let one show through another that covers it.
_COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222"),
    *("#7b4fc9", "#8c6d31", "#b2182b", "#7f8c00"),
)
_DASHES = (None, "9 4", "2 3", "10 3 2 3", "5 5", "14 4")
_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM = 540, 72, 520, 14, 274
_LEGEND_COLUMNS = 3


@dataclass(frozen=True)
class Axis:
    """Runs from its first tick to its last. Values beyond them are drawn at the edge."""

    label: str
    ticks: Sequence[float]
    format: Callable[[float], str] = "{:g}".format
    transform: Callable[[float], float] = float

    @classmethod
    def linear(
        cls, label: str, low: float, high: float, written: Callable[[float], str] = "{:g}".format
    ) -> Self:
        """Round ticks that cover this range."""
        span = high - low or 1.0
        power = 10 ** math.floor(math.log10(span / 6))
        step = next(size * power for size in (1, 2, 5, 10) if span / (size * power) <= 6.001)
        first, last = math.floor(low / step + 1e-6), math.ceil((low + span) / step - 1e-6)
        return cls(label, [round(k * step, 12) for k in range(first, last + 1)], written)

    @classmethod
    def nines(cls, label: str, count: int) -> Self:
        """Probabilities from 0 to this many nines, each nine as long as the last."""
        ticks = [1 - 10.0**-nines for nines in range(count + 1)]
        return cls(
            label, ticks, lambda p: format_percent(p, 9), lambda p: -math.log10(max(1 - p, 1e-15))
        )

    def share(self, value: float) -> float:
        """How far along the axis a value lies."""
        low, high = self.transform(self.ticks[0]), self.transform(self.ticks[-1])
        return min(max((self.transform(value) - low) / (high - low), 0), 1)


@dataclass(frozen=True)
class Series:
    name: str
    points: Sequence[Point]
    style: int = 0
    """Chooses colour and dashes. Keep it the same for one thing in all the charts of a page."""
    kind: Literal["line", "dots", "both"] = "line"


def cumulative(values: Floats, weights: Floats) -> list[Point]:
    """The corners of the staircase that gives the weight at or below each value."""
    steps, positions = np.unique(values, return_inverse=True)
    heights = np.cumsum(np.bincount(positions, weights))
    return list(zip(np.repeat(steps, 2).tolist(), [0, *np.repeat(heights, 2)], strict=False))


def drawing(description: str, width: float, height: float, *shapes: Markup) -> Markup:
    return tag(
        "svg",
        *shapes,
        xmlns="http://www.w3.org/2000/svg",
        viewBox=f"0 0 {width:.0f} {height:.0f}",
        role="img",
        aria_label=description,
        font_family="system-ui, sans-serif",
        font_size=12,
    )


def swatch(style: int) -> Markup:
    """A short sample of a line style, to stand beside a name in text."""
    return tag("svg", _line([(0, 5), (26, 5)], style), width=32, height=10, aria_hidden="true")


def line_chart(
    series: Sequence[Series], x: Axis, y: Axis, level: tuple[str, float] | None = None
) -> Markup:
    """``level`` names a value of ``y`` to mark across the chart."""

    def place(point: Point) -> Point:
        across, up = x.share(point[0]), y.share(point[1])
        return _LEFT + across * (_RIGHT - _LEFT), _BOTTOM - up * (_BOTTOM - _TOP)

    shapes = list(_frame(x, y))
    if level:
        _, height = place((x.ticks[0], level[1]))
        shapes += [
            tag("path", d=f"M{_LEFT} {height:.1f}H{_RIGHT}", stroke=INK, stroke_dasharray="1 3"),
            _text(level[0], _RIGHT - 4, height + 13, "end"),
        ]
    for index, one in enumerate(series):
        shapes.append(_series(one, [place(point) for point in one.points], index))
    height = _BOTTOM + 54 + 18 * math.ceil(len(series) / _LEGEND_COLUMNS)
    return drawing(f"{y.label} against {x.label}", _WIDTH, height, *shapes)


def _frame(x: Axis, y: Axis) -> Iterator[Markup]:
    for tick in x.ticks:
        across = _LEFT + x.share(tick) * (_RIGHT - _LEFT)
        yield tag("path", d=f"M{across:.1f} {_TOP}V{_BOTTOM}", stroke="#e8ebef")
        yield _text(x.format(tick), across, _BOTTOM + 17, "middle")
    for tick in y.ticks:
        down = _BOTTOM - y.share(tick) * (_BOTTOM - _TOP)
        yield tag("path", d=f"M{_LEFT} {down:.1f}H{_RIGHT}", stroke="#e8ebef")
        yield _text(y.format(tick), _LEFT - 6, down + 4, "end")
    yield _text(x.label, (_LEFT + _RIGHT) / 2, _BOTTOM + 36, "middle")
    yield tag("g", _text(y.label, -(_TOP + _BOTTOM) / 2, 10, "middle"), transform="rotate(-90)")


def _series(series: Series, points: list[Point], position: int) -> Markup:
    """The curve and its entry in the legend, in one group that the pointer can pick out."""
    row, column = divmod(position, _LEGEND_COLUMNS)
    left, down = _LEFT + 154 * column, _BOTTOM + 58 + 18 * row
    shapes = [tag("title", series.name), _text(series.name, left + 32, down + 4, "start")]
    if series.kind != "dots":
        shapes += [
            _line(line, series.style) for line in (points, [(left, down), (left + 26, down)])
        ]
    if series.kind != "line":
        dots = "".join(f"M{spot}h0" for spot in _spots([*points, (left + 13, down)]))
        colour = _COLOURS[series.style % len(_COLOURS)]
        shapes.append(tag("path", d=dots, stroke=colour, stroke_width=6, stroke_linecap="round"))
    return tag("g", *shapes, class_="series")


def _line(points: Iterable[Point], style: int) -> Markup:
    return tag(
        "polyline",
        points=" ".join(_spots(points)),
        fill="none",
        stroke=_COLOURS[style % len(_COLOURS)],
        stroke_width=2 if style % len(_DASHES) else 3,
        stroke_dasharray=_DASHES[style % len(_DASHES)],
        stroke_linejoin="round",
    )


def _spots(points: Iterable[Point]) -> Iterator[str]:
    """Coordinates to the half pixel, so that a curve's size does not follow its data's."""
    return (s for s, _ in groupby(f"{round(2 * x) / 2:g},{round(2 * y) / 2:g}" for x, y in points))


def _text(text: str, x: float, y: float, anchor: str) -> Markup:
    return tag("text", text, x=x, y=y, text_anchor=anchor, fill=INK)
