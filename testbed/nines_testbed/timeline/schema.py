"""The shape of a timeline file. `file` checks it against a network."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from nines import units
from nines.formats.schema import Name, Number, Probability, Rate, Spec

__all__ = ["LONGEST", "VERSION", "ChangeSpec", "EventSpec", "TargetSpec", "TimelineSpec"]

VERSION = 1
LONGEST = 1800
"""Seconds. Every packet of a run is remembered."""

_MOST_EVENTS = 1000
# The keys that go with each kind of event: those that it needs, and those that it may have.
_EVENT_KEYS = {
    "fail": ("", "for silent"),
    "restore": ("", ""),
    "flap": ("every times", "for silent"),
    "draw": ("every", "for silent"),
    "degrade": ("loss", "for"),
    "resize": ("capacity", "for"),
    "demand": ("", "for"),
}


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _links_by_default(value: Any) -> Any:
    return {"links": value} if isinstance(value, str | list) else value


Seconds = Annotated[float, BeforeValidator(units.parse_duration)]
Span = Annotated[Seconds, Field(ge=0.05)]
Names = Annotated[list[Name], BeforeValidator(_listed)]
Count = Annotated[int, Field(ge=1, le=_MOST_EVENTS)]


class TargetSpec(Spec):
    links: Names = Field(default_factory=list)
    site: Name | None = None
    risk_group: Name | None = None

    @model_validator(mode="after")
    def _names_one_kind(self) -> Self:
        if sum(map(bool, (self.links, self.site, self.risk_group))) != 1:
            raise ValueError("name links, or give {site: NAME} or {risk_group: NAME}")
        return self


Target = Annotated[TargetSpec, BeforeValidator(_links_by_default)]


class ChangeSpec(Spec):
    source: Name | None = Field(None, alias="from")
    target: Name | None = Field(None, alias="to")
    traffic_class: Name | None = Field(None, alias="class")
    rate: Rate | None = None
    scale: Annotated[float, BeforeValidator(units.parse_fraction)] | None = None

    @model_validator(mode="after")
    def _rate_or_scale(self) -> Self:
        given = {value is not None for value in (self.source, self.target, self.rate)}
        if given != {self.scale is None}:
            raise ValueError("give from, to and rate for one flow, or scale for many")
        return self


class EventSpec(Spec):
    at: Seconds
    fail: Target | None = None
    restore: Target | None = None
    flap: Target | None = None
    draw: Count | None = None
    degrade: Target | None = None
    resize: Target | None = None
    demand: ChangeSpec | None = None
    lasting: Span | None = Field(None, alias="for")
    every: Span | None = None
    times: Count | None = None
    silent: bool | None = None
    loss: Annotated[Probability, Field(lt=1)] | None = None
    capacity: Annotated[Rate, Field(gt=0)] | None = None

    @property
    def verb(self) -> str:
        return next(verb for verb in _EVENT_KEYS if getattr(self, verb))

    @model_validator(mode="after")
    def _does_one_thing(self) -> Self:
        given = self.model_dump(by_alias=True, exclude_none=True).keys() - {"at"}
        if len(given & _EVENT_KEYS.keys()) != 1:
            raise ValueError(f"an event has exactly one of {', '.join(_EVENT_KEYS)}")
        needed, optional = (set(keys.split()) for keys in _EVENT_KEYS[self.verb])
        if missing := needed - given:
            raise ValueError(f"{self.verb} needs {' and '.join(sorted(missing))}")
        if extra := given - needed - optional - {self.verb}:
            raise ValueError(f"{min(extra)} does not go with {self.verb}")
        if self.lasting and self.every and self.lasting > self.every:
            raise ValueError("for cannot be longer than every")
        return self


class TimelineSpec(Spec):
    version: Number
    name: Name | None = None
    duration: Annotated[Seconds, Field(ge=1, le=LONGEST)]
    schemes: Annotated[Names, Field(min_length=1)] = Field(default_factory=lambda: ["flexile"])
    interval: Span = 0.5
    hold_down: Seconds = 0.0
    seed: int = 0
    events: Annotated[list[EventSpec], Field(max_length=_MOST_EVENTS)] = Field(default_factory=list)
