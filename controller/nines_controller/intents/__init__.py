"""From allocations to each site's intent. Everything here is pure.

Intents are kept serialised and without their version. Equal bytes then mean that there is nothing
to send, and the part that no failure changes is built once: concatenated messages merge.
"""

from importlib import import_module

from nines import Plan
from nines_controller.intents.base import Compiler, Intents
from nines_controller.intents.labels import Numbering

__all__ = ["Compiler", "Intents", "Numbering", "compiler_for", "has_tunnels"]

_TUNNELS = "tunnels:TunnelCompiler"
_OTHERS = {
    **dict.fromkeys(("lancet", "r3"), "bypasses:BypassCompiler"),
    **dict.fromkeys(("sruf", "srws", "ecmp", "shortest-path"), "segments:SegmentCompiler"),
}


def has_tunnels(scheme: str) -> bool:
    """Whether the scheme can use VxLAN, and run beside requests."""
    return scheme not in _OTHERS


def compiler_for(plan: Plan, earlier: Numbering | None = None) -> Compiler:
    """What the ``earlier`` numbering has numbered keeps its number."""
    module, _, attribute = _OTHERS.get(plan.scheme, _TUNNELS).partition(":")
    compiler: type[Compiler] = getattr(import_module(f"{__name__}.{module}"), attribute)
    return compiler(plan, earlier or Numbering())
