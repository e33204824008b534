"""A broker's or an agent's settings, from a file and from flags."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationError

from nines_input.document import Document
from nines_input.errors import InputError, Place, located, spelled
from nines_input.parsers import parse_json, parse_yaml
from nines_input.text import read_text
from nines_rpc.channels import checked_address
from nines_rpc.security import Security

__all__ = ["Address", "Section", "Settings", "load"]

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
    """Read settings from a YAML or JSON file, if any. Flags that are not None override it.

    Raises InputError, with a message for each fault.
    """
    document = _read(file) if file else None
    written = _unset_nulls(document.data, schema) if document else {}
    given = {key: value for key, value in flags.items() if value is not None}
    try:
        return schema.model_validate(written | given)
    except ValidationError as error:
        of_file: list[tuple[Place, str]] = []
        messages = []
        for problem in error.errors():
            place = problem["loc"]
            cause = _CAUSES.get(problem["type"], problem["msg"].removeprefix("Value error, "))
            if document and not (place and place[0] in given):
                of_file.append((place, cause))
            else:
                messages.append(spelled(place) + cause)
        if document:
            messages += document.error(of_file).messages
        raise InputError(*messages) from None


def _read(file: Path) -> Document:
    """What is not JSON is read as YAML, whatever the file's name."""
    text = read_text(file)
    try:
        data = parse_json(file, text)
    except InputError:
        data = parse_yaml(file, text, literal=True)
    if not isinstance(data, dict) or "version" not in data:
        raise InputError(located(file, 1, "expected a mapping that starts with `version: 1`"))
    return Document(file, text, data)


def _unset_nulls(document: Mapping[str, object], schema: type[Settings]) -> dict[str, object]:
    """`null` is a name like any other, except for a setting that may have no value."""
    optional = {key for key, field in schema.model_fields.items() if field.default is None}
    return {key: text for key, text in document.items() if not (key in optional and text in _NULLS)}
