"""The shape of a network file. ``network_reader`` checks how its parts refer to each other."""

from collections.abc import Iterator
from ipaddress import IPv4Network
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from nines import units
from nines.errors import unknown
from nines.formats.document import Place

__all__ = ["VERSION", "NetworkSpec", "complaints"]

VERSION = 1

Name = Annotated[str, Field(min_length=1, max_length=200)]
Number = Annotated[float, BeforeValidator(units.parse_number)]
Positive = Annotated[Number, Field(gt=0)]
Rate = Annotated[float, BeforeValidator(units.parse_rate)]
Probability = Annotated[float, BeforeValidator(units.parse_probability)]
Availability = Annotated[float, BeforeValidator(units.parse_availability)]
Hours = Annotated[float, BeforeValidator(lambda text: units.parse_duration(text, "h") / 3600)]
Milliseconds = Annotated[
    float, BeforeValidator(lambda text: round(units.parse_duration(text, "ms") * 1000, 9))
]
Prefix = Annotated[str, AfterValidator(lambda text: str(IPv4Network(text)))]
TunnelCount = Annotated[int, Field(ge=0, le=32)]


class Spec(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)


class FallibleSpec(Spec):
    failure_probability: Probability | None = None
    mtbf: Hours | None = None
    mttr: Hours | None = None

    @model_validator(mode="after")
    def _one_way_to_fail(self) -> Self:
        if (self.mtbf is None) != (self.mttr is None) or self.mtbf == 0:
            raise ValueError("mtbf (above 0) and mttr go together")
        if self.mtbf is not None and self.failure_probability is not None:
            raise ValueError("give failure_probability, or mtbf and mttr, not both")
        return self

    @property
    def probability(self) -> float:
        if self.mtbf is not None and self.mttr is not None:
            return self.mttr / (self.mtbf + self.mttr)
        return self.failure_probability or 0.0


class SiteSpec(FallibleSpec):
    name: Name
    prefix: Prefix | None = None
    position: tuple[float, float] | None = None


class LinkSpec(FallibleSpec):
    between: tuple[Name, Name]
    capacity: Rate
    id: Name | None = None
    directed: bool = False
    metric: Positive | None = None
    delay: Milliseconds | None = None
    sublinks: Annotated[int, Field(ge=1, le=64)] = 1
    unit_cost: Number = 1.0
    fixed_cost: Number = 0.0


class TunnelChoiceSpec(Spec):
    shortest: TunnelCount = 0
    disjoint: TunnelCount = 0
    oblivious: TunnelCount = 0

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not any(self.model_dump().values()):
            raise ValueError("ask for at least one tunnel")
        return self


class ClassSpec(Spec):
    name: Name
    availability: Availability
    dscp: Annotated[int, Field(ge=0, le=63)] | None = None
    weight: Positive | None = None
    tunnels: TunnelChoiceSpec | None = None


class DemandSpec(Spec):
    source: Name = Field(alias="from")
    target: Name = Field(alias="to")
    traffic_class: Name | None = Field(None, alias="class")
    demand: Rate


class FlowSpec(DemandSpec):
    tunnels: Annotated[list[Any], Field(max_length=64)] | None = None


class OutcomeSpec(Spec):
    failed: list[Name] = []
    probability: Probability


class RiskGroupSpec(FallibleSpec):
    name: Name
    links: list[Name] = []
    outcomes: list[OutcomeSpec] = []

    @model_validator(mode="after")
    def _links_or_outcomes(self) -> Self:
        has_probability = self.failure_probability is not None or self.mtbf is not None
        if not bool(self.links) == has_probability != bool(self.outcomes):
            raise ValueError("give links with their failure_probability, or outcomes")
        return self


class MatrixSpec(Spec):
    name: Name
    probability: Probability
    scale: Number = 1.0
    flows: list[DemandSpec] = []


class PolicySpec(Spec):
    cutoff: Annotated[Probability, Field(gt=0)] = 1e-6
    strict_priority: bool = False
    gamma: Probability | None = None
    margin: Annotated[float, BeforeValidator(units.parse_fraction)] = 0.0
    failures: Annotated[int, Field(ge=0, le=16)] | None = None


class NetworkSpec(Spec):
    version: int
    name: Name | None = None
    sites: list[SiteSpec] = []
    links: list[LinkSpec]
    classes: Annotated[list[ClassSpec], Field(max_length=64)] = []
    flows: list[FlowSpec] = []
    risk_groups: list[RiskGroupSpec] = []
    scenarios: list[OutcomeSpec] | None = None
    matrices: list[MatrixSpec] = []
    policy: PolicySpec = Field(default_factory=PolicySpec)


_KEYS = {
    field.alias or name
    for spec in list(globals().values())
    if isinstance(spec, type) and issubclass(spec, Spec)
    for name, field in spec.model_fields.items()
}


def complaints(error: ValidationError) -> Iterator[tuple[Place, str]]:
    """Pydantic's findings in the words of someone editing the file."""
    for finding in error.errors():
        place, kind = finding["loc"], finding["type"]
        if kind == "extra_forbidden":
            yield place, unknown("key", str(place[-1]), _KEYS - {str(place[-1])})
        elif kind == "missing":
            yield place, "is missing"
        elif kind == "model_type":
            yield place, "expected keys with values"
        else:
            yield place, finding["msg"].removeprefix("Value error, ").removeprefix("Input ")
