"""What the log says of a route, and what the bridge knows of its own delays."""

from __future__ import annotations

import time
from typing import Any

from rclpy.clock import Clock, ClockType
from rtsched_client import Refused

# A lasting trouble is logged this often.
SILENCE_SECONDS = 10.0
BEAT_SECONDS = 0.05


class Health:
    """Logs when a route stops working and when it works again, and not for every message."""

    def __init__(self, node: Any, name: str) -> None:
        self._log, self._name = node.get_logger(), name
        self._is_good: bool | None = None
        self._silent_until: dict[object, float] = {}

    def say(self, words: str) -> None:
        self._log.info(f"{self._name}: {ascii(words)[1:-1]}")

    def good(self) -> None:
        if not self._is_good:
            self.say("working")
        self._is_good = True

    def bad(self, error: Exception) -> None:
        kind = error.code if isinstance(error, Refused) else type(error)
        if time.monotonic() >= self._silent_until.get(kind, 0.0):
            self._log.warning(f"{self._name}: {ascii(str(error))[1:-1]}")
            self._is_good, self._silent_until[kind] = False, time.monotonic() + SILENCE_SECONDS


class Pulse:
    """Notices when the thread that takes messages from ROS 2 has been held up. They wait unseen meanwhile."""

    def __init__(self, node: Any) -> None:
        self._last = time.monotonic()
        # When each hold-up of the last seconds began and ended.
        self._gaps: list[tuple[float, float]] = []
        every(node, BEAT_SECONDS, self._beat)

    def held_up(self, within: float) -> float:
        """The length of the longest hold-up that has ended `within` so many seconds."""
        self._beat()
        return max((end - start for start, end in self._gaps if end >= self._last - within), default=0.0)

    def _beat(self) -> None:
        then, self._last = self._last, time.monotonic()
        if self._last - then > 2 * BEAT_SECONDS:
            self._gaps = [*self._gaps[-99:], (then, self._last)]


def every(node: Any, seconds: float, action: Any) -> None:
    """Simulated time may stand still, so this goes by the steady clock."""
    node.create_timer(seconds, action, clock=Clock(clock_type=ClockType.STEADY_TIME))
