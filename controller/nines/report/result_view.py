"""One result as a line of text, as records, and as HTML that stays short however large it is."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nines.errors import InputError, unknown
from nines.presentation import Record
from nines.report.markup import Markup, tag
from nines.report.page import table
from nines.units import format_percent, format_rate, format_time

__all__ = ["ResultView", "listed", "note", "percent", "preview", "short"]

_ROWS = 10
_LONGEST_TEXT = 60

# Tables take the notebook's own theme. Drawings have dark ink, and so bring their own background.
_STYLE = Markup(
    ".nines-result table{margin:4px 0 10px;width:auto;font-variant-numeric:tabular-nums}"
    ".nines-result figcaption{text-align:left;font-weight:600}"
    ".nines-result :is(th,td){text-align:left!important;padding:3px 10px}"
    ".nines-result .number{text-align:right!important;white-space:nowrap}"
    ".nines-result h3{font-size:1em!important;font-weight:600;margin:8px 0 0!important}"
    ".nines-result mark{background:#dff3e6;color:#0b5c2e;font-weight:600}"
    ".nines-result td svg{display:inline}"
    ".nines-result p{margin:4px 0}.nines-result .note{opacity:.7}"
    ".nines-result .scroll{overflow-x:auto}"
    ".nines-result figure{margin:6px 0;max-width:860px}"
    ".nines-result .figures{display:flex;flex-wrap:wrap;gap:0 24px}"
    ".nines-result .figures figure{flex:0 1 500px}"
    ".nines-result figure svg{display:block;width:100%;height:auto;background:#fff}"
)
_NO_MATH = "tex2jax_ignore mathjax_ignore"
"""Or Jupyter would typeset what stands between two dollar signs in users' names."""


def percent(fraction: float) -> str:
    """With the digits that tell 99.999% from 100%, and a rare event from none."""
    margin = max(min(abs(fraction), abs(1 - fraction)), 1e-12)
    return format_percent(fraction, 2 if margin >= 0.01 else max(5, -round(math.log10(margin))))


_FORMATS: dict[str, Callable[[Any], str]] = {
    **dict.fromkeys(("added", "capacity", "delivered", "demand", "load", "rate"), format_rate),
    **dict.fromkeys(("availability", "availability_target", "utilisation"), percent),
    **dict.fromkeys(("loss", "lower_bound", "percentile_loss", "reachable_loss"), percent),
    **dict.fromkeys(("failure_probability", "probability"), percent),
    **dict.fromkeys(("start", "end"), format_time),
}


@dataclass(frozen=True)
class ResultView:
    kind: str
    summary: str
    tables: Mapping[str, Callable[[], Iterable[Record]]]
    """The first is the default."""
    body: Callable[[], Iterable[Markup]]
    """What a notebook shows below the summary."""

    def text(self) -> str:
        return f"<{self.kind}: {self.summary}>"

    def html(self) -> str:
        heading = tag("p", tag("strong", self.kind), f": {self.summary}")
        classes = f"nines-result {_NO_MATH}"
        return str(tag("div", tag("style", _STYLE), heading, *self.body(), class_=classes))

    def records(self, table: str | None) -> list[Record]:
        if table is not None and table not in self.tables:
            raise InputError(unknown("table", table, self.tables))
        return list(self.tables[table or next(iter(self.tables))]())


def preview(title: str, records: Iterable[Record], columns: str = "") -> Markup:
    """The first few records as a table. ``columns`` names the keys to show; by default all."""
    if not (rows := list(records)):
        return Markup()
    keys = columns.split() or list(rows[0])
    headers = [">" * (type(rows[0][key]) in (int, float)) + key.replace("_", " ") for key in keys]
    cells = ([_cell(key, row[key]) for key in keys] for row in rows[:_ROWS])
    part = f" ({_ROWS} of {len(rows):,})" if len(rows) > _ROWS else ""
    return tag("div", tag("p", tag("strong", title), part), table(headers, cells))


def note(text: str) -> Markup:
    return tag("p", text, class_="note")


def short(name: object) -> str:
    """A user's text on one line of bounded length."""
    text = "".join(c if c.isprintable() else " " for c in str(name)[: _LONGEST_TEXT + 1])
    return text if len(text) <= _LONGEST_TEXT else f"{text[: _LONGEST_TEXT - 1]}…"


def listed(names: Sequence[str], shown: int = 3) -> str:
    more = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(map(short, names[:shown])) + more


def _cell(key: str, value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, tuple):
        return listed(value, 4) or "-"
    if isinstance(value, int | float):
        return _FORMATS.get(key, "{:,.6g}".format)(value)
    return short(value)
