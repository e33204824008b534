"""Which schemes there are: the built-in ones, and those that installed packages add.

A package adds one with an entry point in the group ``nines.schemes``. Names come from the packages'
metadata, and a scheme's code is imported only when that scheme is used. So a plug-in that is broken
or slow to import costs the other schemes nothing.
"""

import inspect
import re
from importlib.metadata import EntryPoint, entry_points

from nines.errors import InputError, unknown
from nines.schemes.base import Plan

__all__ = [
    "SCHEMES",
    "Scheme",
    "default_schemes",
    "ignored_plugins",
    "package_of",
    "scheme_class",
    "scheme_name",
    "scheme_named",
]

Scheme = str | type[Plan]
"""One of ``SCHEMES``, or a ``Plan`` subclass, which need not be installed."""

_BUILT_IN = {
    "flexile": "flexile.plan:FlexilePlan",
    "teavar": "cvar.teavar:TeavarPlan",
    "cvar-flow-static": "cvar.static:StaticPlan",
    "cvar-flow-adaptive": "cvar.adaptive:AdaptivePlan",
    "smore": "smore:SmorePlan",
    "scenario-best": "scenario_best:ScenarioBestPlan",
    "swan-throughput": "swan:ThroughputPlan",
    "swan-maxmin": "swan:MaxMinPlan",
    "ffc": "ffc:FfcPlan",
    "bate": "bate.plan:BatePlan",
    "lancet": "lancet.plan:LancetPlan",
    "r3": "lancet.plan:R3Plan",
    "sruf": "segments.plan:SrufPlan",
    "srws": "segments.plan:SrwsPlan",
    "ecmp": "segments.plan:EcmpPlan",
    "shortest-path": "segments.plan:ShortestPathPlan",
}
_GROUP = "nines.schemes"


def _installed() -> dict[str, dict[str, EntryPoint]]:
    """The group's entry points, by their name and then their package's."""
    found: dict[str, dict[str, EntryPoint]] = {}
    for entry in entry_points(group=_GROUP):
        found.setdefault(entry.name, {})[entry.dist.name if entry.dist else entry.module] = entry
    return dict(sorted(found.items()))


def _objection_to(name: object) -> str:
    """Why a scheme that is not built in cannot have this name, or nothing."""
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]*", name):
        return "a scheme's name has only letters, digits, '-', '_' and '.'"
    if name in _BUILT_IN:
        return "a built-in scheme has that name"
    return "`nines compare` takes that name for every scheme" if name == "all" else ""


_INSTALLED = _installed()

SCHEMES = (*_BUILT_IN, *(name for name in _INSTALLED if not _objection_to(name)))
"""The built-in schemes' names, then those of the plug-ins installed when Nines was imported."""


def scheme_name(scheme: Scheme) -> str:
    """Check a name or a class as far as can be done without importing a plug-in."""
    if isinstance(scheme, str):
        if scheme not in SCHEMES:
            raise InputError(unknown("scheme", scheme, SCHEMES))
        return scheme
    if fault := _fault_of(scheme):
        raise InputError(f"{getattr(scheme, '__name__', repr(scheme))} {fault}")
    is_built_in = scheme.scheme in tuple(_BUILT_IN) and scheme is scheme_named(scheme.scheme)
    if not is_built_in and (objection := _objection_to(scheme.scheme)):
        raise InputError(f"{scheme.__name__} cannot be called {scheme.scheme!r}: {objection}")
    return scheme.scheme


def scheme_class(scheme: Scheme) -> type[Plan]:
    """The class of a scheme that is given either way."""
    if isinstance(scheme, str):
        return scheme_named(scheme)
    scheme_name(scheme)
    return scheme


def scheme_named(name: str) -> type[Plan]:
    """Import one of ``SCHEMES``."""
    if scheme_name(name) not in _BUILT_IN:
        return _load_plugin(name)
    built_in: type[Plan] = EntryPoint(name, f"nines.schemes.{_BUILT_IN[name]}", _GROUP).load()
    return built_in


def default_schemes() -> tuple[str, ...]:
    """What is compared unless others are asked for: the built-in schemes that share the tunnels."""
    classes = map(scheme_named, _BUILT_IN)
    return tuple(kind.scheme for kind in classes if kind.uses_tunnels and kind.compared_by_default)


def package_of(name: str) -> str | None:
    """The installed package that adds this scheme, if one does."""
    return None if _objection_to(name) else ", ".join(sorted(_INSTALLED.get(name, ()))) or None


def ignored_plugins() -> list[str]:
    """A message for each entry point that is left out of ``SCHEMES`` because of its name."""
    return [
        f"the scheme {name!r} of the package {package} is ignored: {objection}"
        for name, packages in _INSTALLED.items()
        if (objection := _objection_to(name))
        for package in packages
    ]


def _load_plugin(name: str) -> type[Plan]:
    (package, entry), *others = _INSTALLED[name].items()
    if others:
        raise InputError(
            f"several packages add the scheme {name!r} ({package_of(name)}); uninstall all but one"
        )
    place = f"the scheme {name!r} of the package {package} cannot be used: {entry.value}"
    try:
        kind: type[Plan] = entry.load()
    except (Exception, SystemExit) as error:
        raise InputError(f"{place} does not import: {type(error).__name__}: {error}") from error
    if fault := _fault_of(kind):
        raise InputError(f"{place} {fault}")
    if kind.scheme != name:
        raise InputError(f'{place} is called {kind.scheme!r}; give it `scheme = "{name}"`')
    return kind


def _fault_of(kind: object) -> str:
    if not (isinstance(kind, type) and issubclass(kind, Plan)):
        return "is not a subclass of nines.Plan"
    if inspect.isabstract(kind):
        return f"must define {', '.join(sorted(kind.__abstractmethods__))}"
    return ""
