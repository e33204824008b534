"""Everything public says what it is, where `help` or an editor will show it."""

import ast
import inspect
from enum import Enum
from functools import cached_property
from importlib import import_module
from itertools import pairwise

import pytest

from tests.surface import PACKAGES, members


def described_variables(source):
    """The names whose assignment is followed by a string."""
    for node in ast.walk(ast.parse(source)):
        body = getattr(node, "body", None)
        for statement, following in pairwise(body if isinstance(body, list) else ()):
            match statement, following:
                case (
                    ast.AnnAssign(target=target) | ast.Assign(targets=[target]),
                    ast.Expr(value=ast.Constant(value=str())),
                ):
                    yield ast.unparse(target).removeprefix("self.")


def undocumented(kind):
    """A field has a string below it, or is named in the class's docstring. Dataclasses and named
    tuples make up a docstring, so the source is what counts."""
    source = inspect.getsource(kind)
    if not (docstring := ast.get_docstring(ast.parse(source).body[0])):
        yield kind.__name__
    described = set(described_variables(source))
    for name in () if issubclass(kind, Enum) else members(kind):
        member = inspect.getattr_static(kind, name, None)
        if isinstance(member, property | cached_property) or inspect.isroutine(member):
            documented = member.__doc__
        else:
            documented = name in described or f"``{name}``" in (docstring or "")
        if not documented:
            yield f"{kind.__name__}.{name}"


@pytest.mark.parametrize("name", sorted({*PACKAGES, "nines.importers"}))
def test_every_public_name_and_member_has_a_docstring(name):
    package = import_module(name)
    missing = [] if package.__doc__ else [name]
    for public in package.__all__:
        value = getattr(package, public)
        if inspect.isclass(value):
            missing += undocumented(value)
        elif inspect.isroutine(value) and not value.__doc__:
            missing.append(public)
    assert not missing
