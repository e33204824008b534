"""How a controller is told to behave."""

from dataclasses import dataclass, field

from nines.planning_options import PlanningOptions

__all__ = ["ETCD_LEASE_SECONDS", "Settings"]

ETCD_LEASE_SECONDS = 5
"""By default etcd takes 1 to 2 s to replace its own leader, and twice that after a split vote."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Times are seconds."""

    source: str
    scheme: str = "flexile"
    vxlan: bool = False
    planning: PlanningOptions = field(default_factory=PlanningOptions)
    replan_interval: float = 300.0
    plan_timeout: float = 600.0
    step_timeout: float = 2.0
    hold_down: float = 10.0
    start_grace: float = 3.0
    cache_bytes: int = 256 << 20
    measured_demand: bool = False
    max_flow_series: int = 2000
    watch: bool = True
