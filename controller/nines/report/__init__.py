"""Self-contained HTML: no script, font or picture is fetched, and every figure is inline SVG.

``markup`` builds elements, ``page`` frames them, ``charts`` and ``netmap`` draw, and
``comparison`` is the page of ``nines compare``.
"""

from nines.report.charts import Axis, Series, cumulative, line_chart
from nines.report.layout import place_sites
from nines.report.markup import Markup, tag
from nines.report.netmap import LinkStyle, network_map
from nines.report.page import figure, page, section, table

__all__ = [
    "Axis",
    "LinkStyle",
    "Markup",
    "Series",
    "cumulative",
    "figure",
    "line_chart",
    "network_map",
    "page",
    "place_sites",
    "section",
    "table",
    "tag",
]
