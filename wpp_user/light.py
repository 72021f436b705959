"""What the way to a trigger needs of `typing`, which takes half as long to load as a save does."""

from collections import namedtuple

__all__ = ["TYPE_CHECKING", "NamedTuple"]

TYPE_CHECKING = False

if TYPE_CHECKING:
    from typing import NamedTuple
else:

    class _Fields(type):
        def __new__(cls, name, bases, body):
            if not bases:
                return super().__new__(cls, name, bases, body)
            return type(name, (namedtuple(name, body["__annotations__"]),), {**body, "__slots__": ()})

    class NamedTuple(metaclass=_Fields):
        """For modules with `from __future__ import annotations`, and fields without defaults."""
