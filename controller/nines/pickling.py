"""Pickles for other processes, which may be unable to import a class that a notebook defines."""

import io
from collections.abc import Callable
from functools import cached_property
from typing import Any

import cloudpickle  # type: ignore[import-untyped, unused-ignore]

__all__ = ["dumps"]


def dumps(value: object) -> bytes:
    """As ``pickle.dumps``, but a class that cannot be imported travels with its code."""
    with io.BytesIO() as file:
        _Pickler(file).dump(value)
        return file.getvalue()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: object) -> object:
        if isinstance(value, cached_property):  # In Python 3.11 it holds a lock.
            return _cached_property, (value.func, value.attrname)
        return super().reducer_override(value)


def _cached_property(function: Callable[[Any], object], name: str) -> cached_property[object]:
    made = cached_property(function)
    made.attrname = name
    return made
