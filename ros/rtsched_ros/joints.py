"""Matching arrays by the names that come with them, as in a JointState."""

from __future__ import annotations

from typing import Any

from .paths import names_in


class Joints:
    """The joints of one route, in the setpoint's order: the route's `names`, or else those of the first message
    that was taken."""

    def __init__(self, names: list[str]) -> None:
        self._names = names

    def order(self, message: Any) -> tuple[list[int], int] | None:
        """Where each is in this message, and how many that has. Raises `LookupError` if it lacks any."""
        theirs = names_in(message)
        places = {name: place for place, name in enumerate(theirs)}
        if len(places) < len(theirs):
            raise LookupError(f"a message names a joint twice: {', '.join(theirs)}")
        if missing := [name for name in self._names if name not in places]:
            raise LookupError(f"a message does not name {', '.join(missing)}; it has {', '.join(theirs) or 'no names'}")
        return ([places[name] for name in self._names or theirs], len(theirs)) if theirs else None

    def settle(self, message: Any) -> list[str]:
        """Call once a message has been taken. Returns its names if they have become the route's."""
        if self._names:
            return []
        self._names = names_in(message)
        return self._names
