"""Reaching into a ROS 2 message by a path such as `linear.x` or `position[2]`.

Unless it is told to check, rclpy wraps a number that does not fit, and reads past the end of an array that is
too short. So everything is checked here."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any

_PATH = re.compile(r"([a-z]\w*(?:\.[a-z]\w*)*)(?:\[(\d{1,9})\]|\.(\d{1,9}))?", re.ASCII)
# Such as `double`, `string<8>`, `double[36]` and `sequence<string<8>, 3>`.
_DECLARED = re.compile(
    r"(?P<sequence>sequence<)?(?P<word>\w+)(?:<(?P<bytes>\d+)>)?(?(sequence)(?:, ?(?P<most>\d+))?>|(?:\[(?P<length>\d+)\])?)"
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)
_IN_ANOTHER_BASE = re.compile(r"[-+]?0(x[0-9a-f]+|o[0-7]+|b[01]+)")
_NOT_FINITE = {".inf": math.inf, "+.inf": math.inf, "-.inf": -math.inf, ".nan": math.nan}
_FLOAT32_MAX = 3.4028235e38
# A sequence with no bound is filled up to the item that is written.
_MAX_ITEMS = 1 << 20
# The fields in which messages name the items of their arrays.
_NAMES = ("name", "names", "joint_names")
# What a message or a sample that does not fit its route raises.
MISFITS = (AssertionError, LookupError, OverflowError, TypeError, ValueError)


def names_field(message: Any) -> str | None:
    declared = message.get_fields_and_field_types()
    return next((name for name in _NAMES if declared.get(name, "").startswith("sequence<string")), None)


def names_in(message: Any) -> list[str]:
    return list(getattr(message, field)) if (field := names_field(message)) else []


def _whole(name: str, least: int, most: int) -> Callable[[Any], int]:
    def convert(value: Any) -> int:
        if isinstance(value, float) and not value.is_integer():
            raise ValueError(f"{value} is not a whole number")
        if not least <= value <= most:
            raise OverflowError(f"{value} does not fit in {name}, which is from {least} to {most}")
        return int(value)

    return convert


def _single(value: Any) -> float:
    if _FLOAT32_MAX < abs(float(value)) < math.inf:
        raise OverflowError(f"{value} does not fit in float32")
    return float(value)


def _flag(value: Any) -> bool:
    if value not in (0, 1):
        raise ValueError(f"{value} is neither true nor false")
    return bool(value)


def _byte(value: Any) -> bytes:
    return bytes([_whole("byte", 0, 255)(value)])


_KINDS: dict[str, Callable[[Any], Any]] = {"boolean": _flag, "octet": _byte, "float": _single, "double": float, "string": str}
for _bits in 8, 16, 32, 64:
    _KINDS[f"int{_bits}"] = _whole(f"int{_bits}", -1 << _bits - 1, (1 << _bits - 1) - 1)
    _KINDS[f"uint{_bits}"] = _whole(f"uint{_bits}", 0, (1 << _bits) - 1)


def _split(text: str) -> tuple[str, int | None]:
    """The names in a path, and its item."""
    if not (match := _PATH.fullmatch(text)):
        raise ValueError(f"{text!r} is not a path; write one such as speed, linear.x or position[2]")
    item = match[2] or match[3]
    return match[1], None if item is None else int(item)


def _item(name: str, items: Any, item: int) -> Any:
    if item >= len(items):
        raise IndexError(f"there is no {name}[{item}], since the length of {name} is {len(items)}")
    return items[item]


def _plain(value: Any) -> Any:
    """rclpy has a byte as a `bytes`, and the items of a fixed array as NumPy's numbers."""
    if isinstance(value, bytes):
        return value[0]
    return value.item() if hasattr(value, "item") else value


class Field:
    """A field of a signal, or one item of it."""

    def __init__(self, text: str) -> None:
        """Raises `ValueError` if no signal can have such a thing."""
        self.text = text
        self.name, self.item = _split(text)
        if "." in self.name:
            raise ValueError(f"{text!r} is not a field of a signal, which cannot be nested; write one such as speed or joints[2]")

    def read(self, signal: str, fields: dict[str, Any]) -> Any:
        if self.name not in fields:
            raise LookupError(f"{signal} has no field {self.name}; it has {', '.join(fields)}")
        value = fields[self.name]
        if self.item is None:
            return value
        if not isinstance(value, list):
            raise TypeError(f"there is no {self.text}, since {self.name} is not an array")
        return _item(self.name, value, self.item)


class Path:
    """A number, a string or an array of those in one type of message; or one item of such an array."""

    def __init__(self, message_type: Any, text: str) -> None:
        """Raises `ValueError` if the type has no such thing."""
        self.text = text
        self._whole, self._item = _split(text)
        names = self._whole.split(".")
        self._parents, self._name = names[:-1], names[-1]
        part, declared = message_type(), ""
        for name in names:
            fields: dict[str, str] = getattr(part, "get_fields_and_field_types", dict)()
            if name not in fields:
                raise ValueError(f"{message_type.__name__} has no {text}; at {name!r} it has: {', '.join(fields) or 'nothing'}")
            part, declared = getattr(part, name), fields[name]
        shape = _DECLARED.fullmatch(declared)
        if not shape or shape["word"] not in _KINDS:
            raise ValueError(f"{text} has the type {declared}; name a number, a string, or an array of those")
        self._word = shape["word"]
        self._length, self._most, self._bytes = (int(shape[key] or 0) for key in ("length", "most", "bytes"))
        is_array = bool(shape["sequence"] or self._length)
        self.is_list, self.is_single = is_array and self._item is None, self._word == "float"
        # Names at the top of a message are for the sequences beside them.
        self._has_names = bool(shape["sequence"]) and not self._parents
        if self._item is not None and not is_array:
            raise ValueError(f"{self._whole} is not an array; name it without an item")
        if self._item is not None and self._item >= (count := self._length or self._most or _MAX_ITEMS):
            raise ValueError(f"{message_type.__name__} has no {text}; the items of {self._whole} are 0 to {count - 1}")

    def read(self, message: Any, order: tuple[list[int], int] | None = None) -> Any:
        """The `order` says which items to take of an array that comes with names, and how many names there are."""
        value = getattr(self._parent(message), self._name)
        if order is not None and self._has_names:
            if len(value) != order[1]:
                raise IndexError(f"a message has {order[1]} names, and {len(value)} items in {self._whole}")
            value = [value[place] for place in order[0]]
        if self._item is not None:
            return _plain(_item(self._whole, value, self._item))
        return [_plain(item) for item in value] if self.is_list else _plain(value)

    def write(self, message: Any, value: Any) -> None:
        """Changes nothing unless all of `value` fits."""
        parent = self._parent(message)
        if self.is_list != isinstance(value, list):
            raise TypeError(f"{self.text} takes {'a list, and got one value' if self.is_list else 'one value, and got a list'}")
        if self._item is not None:
            items = [self._fit(_plain(item)) for item in getattr(parent, self._name)]
            items += [self._fit("" if self._word == "string" else 0)] * (self._item + 1 - len(items))
            items[self._item] = self._fit(value)
            setattr(parent, self._name, items)
        elif not self.is_list:
            setattr(parent, self._name, self._fit(value))
        elif self._length and len(value) != self._length:
            raise ValueError(f"{self.text} has a length of {self._length}, and got {len(value)}; route its items one by one")
        elif self._most and len(value) > self._most:
            raise ValueError(f"{self.text} has a length of at most {self._most}, and got {len(value)}; route its items one by one")
        else:
            setattr(parent, self._name, [self._fit(item) for item in value])

    def parse(self, written: Any) -> Any:
        """The value of a text in the file, or of a list of texts. Numbers are as in the task file."""
        return [self._parse(item) for item in written] if isinstance(written, list) else self._parse(written)

    def _parse(self, written: Any) -> Any:
        if not isinstance(written, str):
            raise TypeError(f"{self.text} takes nothing nested")
        text, is_real = written.strip().lower(), self._word in ("float", "double")
        if self._word == "string":
            return str(written)
        if self._word == "boolean":
            return {"true": True, "1": True, "false": False, "0": False}.get(text, repr(written))
        if is_real and text in _NOT_FINITE:
            return _NOT_FINITE[text]
        if _IN_ANOTHER_BASE.fullmatch(text):
            return int(text, 0)
        if not _NUMBER.fullmatch(text):
            raise ValueError(f"in {self.text}, {written!r} is not a number")
        if math.isinf(real := float(text)):
            raise OverflowError(f"in {self.text}, {written} is not finite")
        if is_real:
            return real
        if text.lstrip("+-").isdigit():
            return int(text)
        if abs(real) >= 1 << 53:
            raise ValueError(f"in {self.text}, {written} may have been rounded; write it in digits alone")
        return real

    def _fit(self, value: Any) -> Any:
        try:
            fitted = _KINDS[self._word](value)
        except (OverflowError, ValueError) as error:
            raise type(error)(f"in {self.text}, {error}") from None
        if isinstance(fitted, str) and "\0" in fitted:
            raise ValueError(f"in {self.text}, {fitted!r} would end at its NUL")
        if self._bytes and len(fitted.encode()) > self._bytes:
            raise ValueError(f"in {self.text}, {fitted!r} is longer than {self._bytes} bytes")
        return fitted

    def _parent(self, message: Any) -> Any:
        for name in self._parents:
            message = getattr(message, name)
        return message
