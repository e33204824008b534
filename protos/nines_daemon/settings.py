"""A broker's or an agent's settings, from a file and from flags."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationError

from nines_daemon.settings_file import SettingsError, SettingsFile
from nines_rpc.channels import checked_address
from nines_rpc.security import Security

__all__ = ["Address", "Section", "Settings", "SettingsError", "load"]

Address = Annotated[str, AfterValidator(checked_address)]

_NULLS = ("", "~", "null", "Null", "NULL")
_CAUSES = {
    "extra_forbidden": "unknown key",
    "missing": "required, but not given",
    "dict_type": "expected a mapping",
    "model_type": "expected a mapping",
    "tuple_type": "expected a list",
}


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False
    )


def _number(value: object) -> object:
    return float(value) if isinstance(value, str) and re.fullmatch(r"\d+(\.\d*)?", value) else value


class Settings(Section):
    version: Annotated[Literal[1], BeforeValidator(_number)] = 1
    tls: Path | None = None
    insecure: bool = False

    @property
    def security(self) -> Security:
        return Security(self.tls, self.insecure)


S = TypeVar("S", bound=Settings)


def load(schema: type[S], file: Path | None, flags: Mapping[str, object]) -> S:
    """Read settings from a YAML or JSON file, if any. Flags that are not None override it."""
    source = SettingsFile(file) if file else None
    document = _unset_nulls(source.document, schema) if source else {}
    given = {key: value for key, value in flags.items() if value is not None}
    try:
        return schema.model_validate(document | given)
    except ValidationError as error:
        problems = []
        for problem in error.errors():
            path = problem["loc"]
            place = [".".join(map(str, path))] if path else []
            if source and not (path and path[0] in given):
                place.insert(0, source.locate(path))
            cause = _CAUSES.get(problem["type"], problem["msg"].removeprefix("Value error, "))
            problems.append(": ".join([*place, cause]))
        raise SettingsError("\n".join(problems)) from None


def _unset_nulls(document: Mapping[str, object], schema: type[Settings]) -> dict[str, object]:
    """`null` is a name like any other, except for a setting that may have no value."""
    optional = {key for key, field in schema.model_fields.items() if field.default is None}
    return {key: text for key, text in document.items() if not (key in optional and text in _NULLS)}
