"""From allocations to each site's intent. Everything here is pure.

Intents are kept serialised and without their version. Equal bytes then mean that there is nothing
to send, and the part that no failure changes is built once: concatenated messages merge.
"""

from nines import Plan
from nines.schemes import scheme_named
from nines_controller.intents.base import Compiler, Intents
from nines_controller.intents.labels import Numbering
from nines_controller.intents.paths import PathCompiler
from nines_controller.intents.tunnels import TunnelCompiler

__all__ = ["Compiler", "Intents", "Numbering", "compiler_for", "has_tunnels"]


def has_tunnels(scheme: str) -> bool:
    """Whether the scheme can use VxLAN, and run beside requests."""
    return scheme_named(scheme).uses_tunnels


def compiler_for(plan: Plan, earlier: Numbering | None = None) -> Compiler:
    """What the ``earlier`` numbering has numbered keeps its number."""
    earlier = earlier or Numbering()
    if plan.uses_tunnels:
        return TunnelCompiler(plan, earlier)
    # These schemes are slow to import, and most controllers never use them.
    from nines.schemes.lancet.plan import ProtectionPlan
    from nines.schemes.segments.plan import SegmentPlan
    from nines_controller.intents.bypasses import BypassCompiler
    from nines_controller.intents.segments import SegmentCompiler

    if isinstance(plan, ProtectionPlan):
        return BypassCompiler(plan, earlier)
    if isinstance(plan, SegmentPlan):
        return SegmentCompiler(plan, earlier)
    return PathCompiler(plan, earlier)
