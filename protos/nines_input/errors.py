"""The error for bad input, and how its messages name a place."""

__all__ = ["InputError", "Place", "located", "spelled"]

Place = tuple[str | int, ...]
"""Keys and indices, from the top of a document down."""


class InputError(ValueError):
    """Something a user supplied is wrong. Each of ``messages`` names a place and its cause."""

    def __init__(self, *messages: str) -> None:
        super().__init__(*messages)
        self.messages = messages

    def __str__(self) -> str:
        return "\n".join(self.messages)


def located(file: object, line: int | None, message: str) -> str:
    """Prefix a message with its place, the way compilers do."""
    return f"{file}: {message}" if line is None else f"{file}:{line}: {message}"


def spelled(place: Place) -> str:
    """The start of a message about a place, such as `hosts[0].mac: `."""
    steps = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in place)
    return f"{steps.removeprefix('.')}: " if place else ""
