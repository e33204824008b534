"""The frame of a page, and its plain parts."""

from collections.abc import Iterable, Sequence

from nines.report.markup import Markup, tag

__all__ = ["figure", "page", "section", "table"]

_STYLE = """
body { margin: 0; background: #fff; color: #1c2430; font: 15px/1.5 system-ui, sans-serif; }
main { max-width: 1120px; margin: 0 auto; padding: 28px 24px 48px; }
h1 { font-size: 27px; margin: 0 0 4px; overflow-wrap: anywhere; }
h2 { font-size: 19px; margin: 36px 0 4px; padding-top: 14px; border-top: 1px solid #dde2e8; }
h3 { font-size: 15px; margin: 18px 0 4px; overflow-wrap: anywhere; }
p { margin: 6px 0; max-width: 820px; }
.note, dd { color: #556070; font-size: 14px; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-size: 14px;
  font-variant-numeric: tabular-nums; }
th, td { padding: 5px 10px; text-align: left; border-bottom: 1px solid #e8ebef; }
th { color: #556070; font-weight: 600; border-bottom-color: #98a2b0; vertical-align: bottom; }
td:first-child, td.number { white-space: nowrap; }
.number { text-align: right; }
mark { background: #dff3e6; color: #0b5c2e; font-weight: 600; padding: 1px 5px; margin: 0 -5px;
  border-radius: 4px; }
.figures { display: grid; gap: 4px 28px;
  grid-template-columns: repeat(auto-fit, minmax(min(440px, 100%), 1fr)); }
figure { margin: 10px 0; break-inside: avoid; }
figcaption { font-weight: 600; font-size: 14px; overflow-wrap: anywhere; }
figure svg { display: block; width: 100%; height: auto; }
.figures figure { max-width: 680px; }
svg:has(.series:hover) .series:not(:hover) { opacity: .15; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 3px 18px; margin: 12px 0; }
dt { font-size: 14px; font-weight: 600; }
dd { margin: 0; }
@media (max-width: 600px) { dl { display: block; } }
@media print { main { padding: 0; } h2, h3 { break-after: avoid; } }
"""


def page(title: str, *body: str, style: str = "") -> str:
    """A whole document. ``style`` is CSS of the caller's own, never a user's text."""
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<link rel="icon" href="data:,">'
        f"{tag('title', title)}{tag('style', Markup(_STYLE + style))}</head>\n"
        f"{tag('body', tag('main', tag('h1', title), *body))}</html>\n"
    )


def section(heading: str, note: str, *content: str) -> Markup:
    return tag("section", tag("h2", heading), tag("p", note, class_="note"), *content)


def figure(caption: str, drawing: Markup) -> Markup:
    return tag("figure", tag("figcaption", caption), drawing)


def table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> Markup:
    """A header that starts with ``>`` aligns its column to the right. The last cell of a short
    row spans the remaining columns."""
    kinds = ["number" if header.startswith(">") else None for header in headers]

    def cells(row: Sequence[str]) -> list[Markup]:
        made = [tag("td", cell, class_=kind) for cell, kind in zip(row, kinds, strict=False)]
        if missing := len(kinds) - len(row):
            made[-1] = tag("td", row[-1], colspan=missing + 1, class_="note")
        return made

    head = (tag("th", h.removeprefix(">"), class_=k) for h, k in zip(headers, kinds, strict=True))
    body = tag("tbody", *(tag("tr", *cells(row)) for row in rows))
    return tag("div", tag("table", tag("thead", tag("tr", *head)), body), class_="scroll")
