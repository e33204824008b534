"""The shape of a network file. ``network_reader`` checks how its parts refer to each other."""

from collections.abc import Iterator
from ipaddress import IPv4Network
from typing import Annotated, Any, Self, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StringConstraints,
    ValidationError,
    WithJsonSchema,
    model_validator,
)

from nines import units
from nines.errors import unknown
from nines.formats import limits
from nines_input.errors import Place

__all__ = [
    "VERSION",
    "Availability",
    "Name",
    "NetworkSpec",
    "Number",
    "Positive",
    "Probability",
    "Rate",
    "Spec",
    "complaints",
]

VERSION = 1

# What editors are told. To them, a site called 7 is a number, and 10Gbps is text.
_NAME = WithJsonSchema({"type": ["string", "number", "boolean"], "minLength": 1})
_QUANTITY = WithJsonSchema({"type": ["number", "string"], "minimum": 0, "pattern": r"^\s*[+.0-9]"})

Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200), _NAME]
LinkId = Annotated[
    str, StringConstraints(strip_whitespace=True, min_length=1, max_length=500), _NAME
]
Number = Annotated[float, BeforeValidator(units.parse_number), _QUANTITY]
Positive = Annotated[Number, Field(gt=0), _QUANTITY]
Rate = Annotated[float, BeforeValidator(units.parse_rate), _QUANTITY]
Fraction = Annotated[float, BeforeValidator(units.parse_fraction), _QUANTITY]
Probability = Annotated[float, BeforeValidator(units.parse_probability), _QUANTITY]
Availability = Annotated[float, BeforeValidator(units.parse_availability), _QUANTITY]
Hours = Annotated[
    float, BeforeValidator(lambda text: units.parse_duration(text, "h") / 3600), _QUANTITY
]
Milliseconds = Annotated[
    float,
    BeforeValidator(lambda text: round(units.parse_duration(text, "ms") * 1000, 9)),
    _QUANTITY,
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
    id: LinkId | None = None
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
    failed: list[LinkId] = []
    probability: Probability


class RiskGroupSpec(FallibleSpec):
    name: Name
    links: list[LinkId] = []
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
    cutoff: Annotated[Probability, Field(gt=0), _QUANTITY] = 1e-6
    strict_priority: bool = False
    gamma: Probability | None = None
    margin: Fraction = 0.0
    failures: Annotated[int, Field(ge=0, le=16)] | None = None


class NetworkSpec(Spec):
    version: int
    name: Name | None = None
    sites: list[SiteSpec] = []
    links: list[LinkSpec]
    classes: list[ClassSpec] = []
    flows: list[FlowSpec] = []
    risk_groups: list[RiskGroupSpec] = []
    scenarios: list[OutcomeSpec] | None = None
    matrices: list[MatrixSpec] = []
    policy: PolicySpec = Field(default_factory=PolicySpec)


_EXPECTED = {
    "model_type": "expected keys with values",
    "list_type": "expected a list",
    "tuple_type": "expected a list of two",
    "string_type": "expected a name (put null and ~ in quotes)",
    "string_too_short": "is empty",
    "int_parsing": "expected a whole number",
    "bool_parsing": "expected true or false",
    "missing": "is missing",
}


def complaints(error: ValidationError) -> Iterator[tuple[Place, str]]:
    """Pydantic's findings on a ``Spec``, in the words of someone editing the file."""
    findings = error.errors(include_url=False, include_input=False)[: limits.FAULTS]
    unknown_keys = {
        finding["loc"]: _unknown_key(error.title, finding["loc"])
        for finding in findings
        if finding["type"] == "extra_forbidden"
    }
    for finding in findings:
        place, kind = finding["loc"], finding["type"]
        suggested = kind == "missing" and any(
            other[:-1] == place[:-1] and message.endswith(f"{place[-1]!r}?")
            for other, message in unknown_keys.items()
        )
        if not suggested:
            message = finding["msg"].removeprefix("Value error, ").removeprefix("Input ")
            yield place, unknown_keys.get(place) or _EXPECTED.get(kind, message)


def _unknown_key(root: str, place: Place) -> str:
    """What to say of a key that the entry at this place does not have."""
    *path, key = place
    if str(key)[:1].isdigit():
        return f"unknown key {key!r}; within braces, write a number without a comma"
    specs = list(_descendants(Spec))
    here = [spec for spec in specs if spec.__name__ == root] or specs
    for step in (step for step in path if isinstance(step, str)):
        here = [inner for spec in here for inner in _specs_in(_keys(spec).get(step))]
    return unknown("key", str(key), sorted({name for spec in here for name in _keys(spec)}))


def _keys(spec: type[Spec]) -> dict[str, Any]:
    return {field.alias or name: field.annotation for name, field in spec.model_fields.items()}


def _descendants(spec: type[Spec]) -> Iterator[type[Spec]]:
    for child in spec.__subclasses__():
        yield child
        yield from _descendants(child)


def _specs_in(annotation: Any) -> Iterator[type[Spec]]:
    if arguments := get_args(annotation):
        for argument in arguments:
            yield from _specs_in(argument)
    elif isinstance(annotation, type) and issubclass(annotation, Spec):
        yield annotation
