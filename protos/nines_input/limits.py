"""How large any file may be. Each limit is far above real use, and refused as soon as seen."""

__all__ = ["ALIASED_VALUES", "DEPTH", "FILE_BYTES"]

FILE_BYTES = 256 << 20
DEPTH = 32
ALIASED_VALUES = 2_000_000
