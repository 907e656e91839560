"""Reaching into a ROS 2 message by a path such as `linear.x` or `position[2]`."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any

_PATH = re.compile(r"([a-z]\w*(?:\.[a-z]\w*)*)(?:\[(\d+)\])?", re.ASCII)
_FLOAT32_MAX = 3.4028235e38


def _whole(name: str, least: int, most: int) -> Callable[[Any], int]:
    """Unless it is told to check, rclpy wraps a number that does not fit."""

    def convert(value: Any) -> int:
        if not least <= int(value) <= most:
            raise OverflowError(f"{value} does not fit in {name}")
        return int(value)

    return convert


def _single(value: Any) -> float:
    if _FLOAT32_MAX < abs(float(value)) < math.inf:
        raise OverflowError(f"{value} does not fit in float32")
    return float(value)


_KINDS: dict[str, Callable[[Any], Any]] = {"boolean": bool, "float": _single, "double": float, "string": str}
for _bits in 8, 16, 32, 64:
    _KINDS[f"int{_bits}"] = _whole(f"int{_bits}", -1 << _bits - 1, (1 << _bits - 1) - 1)
    _KINDS[f"uint{_bits}"] = _whole(f"uint{_bits}", 0, (1 << _bits) - 1)


class Path:
    """A number, a string or an array of those in one type of message; or one item of such an array."""

    def __init__(self, message_type: Any, text: str) -> None:
        """Raises `ValueError` if the type has no such thing."""
        match = _PATH.fullmatch(text)
        if not match:
            raise ValueError(f"{text!r} is not a path such as linear.x or position[2]")
        self.text = text
        names: list[str] = match[1].split(".")
        self._parents, self._name = names[:-1], names[-1]
        self._item = None if match[2] is None else int(match[2])
        part, declared = message_type(), ""
        for name in names:
            fields: dict[str, str] = getattr(part, "get_fields_and_field_types", dict)()
            if name not in fields:
                raise ValueError(f"{message_type.__name__} has no {text}; at {name!r} it has: {', '.join(fields) or 'nothing'}")
            part, declared = getattr(part, name), fields[name]
        word = re.split(r"[<>\[,]", declared.removeprefix("sequence<"))[0]
        if word not in _KINDS:
            raise ValueError(f"{text} is a {declared}; name a number, or an array of numbers")
        self._kind = _KINDS[word]
        self._is_array = declared.startswith("sequence<") or declared.endswith("]")
        if self._item is not None and not self._is_array:
            raise ValueError(f"{match[1]} is not an array")

    def read(self, message: Any) -> Any:
        value = getattr(self._parent(message), self._name)
        if self._item is not None:
            return value[self._item]
        return list(value) if self._is_array else value

    def write(self, message: Any, value: Any) -> None:
        parent = self._parent(message)
        if self._item is not None:
            items = [self._kind(item) for item in getattr(parent, self._name)]
            items += [self._kind(0)] * (self._item + 1 - len(items))
            items[self._item] = self._kind(value)
            setattr(parent, self._name, items)
        elif self._is_array != isinstance(value, list):
            raise TypeError(f"{self.text} takes {'a list' if self._is_array else 'one value'}")
        else:
            setattr(parent, self._name, [self._kind(item) for item in value] if self._is_array else self._kind(value))

    def _parent(self, message: Any) -> Any:
        for name in self._parents:
            message = getattr(message, name)
        return message
