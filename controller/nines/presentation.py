"""Gives a result a short repr, a rich one for Jupyter, and records for pandas.

A result only inherits from ``Presentable``. What it shows is registered with ``view_of`` by
``report.views`` and ``admission.views``, so the model and the schemes import no HTML.
"""

from functools import singledispatch
from typing import Any, Protocol

__all__ = ["Presentable", "Record", "View", "view_of"]

Record = dict[str, Any]


class View(Protocol):
    def text(self) -> str: ...

    def html(self) -> str: ...

    def records(self, table: str | None) -> list[Record]: ...


@singledispatch
def view_of(result: object) -> View:
    raise TypeError(f"no view is registered for {type(result).__name__}")


class Presentable:
    """A dataclass that inherits from this needs ``repr=False``."""

    __slots__ = ()

    def __repr__(self) -> str:
        return view_of(self).text()

    def _repr_html_(self) -> str:
        return view_of(self).html()

    def records(self, *, table: str | None = None) -> list[Record]:
        """A table as a list of dicts of plain values, which ``pandas.DataFrame`` takes.

        The class's docstring names its tables, and the first is the default. Rates are Mbit/s;
        losses, availabilities and probabilities are fractions.
        """
        return view_of(self).records(table)
