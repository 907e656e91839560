"""A topic to a setpoint. Only the newest message waits, and one that fails is never sent again: a machine must
not act on an old command."""

from __future__ import annotations

import math
import queue
import struct
import time
from typing import Any, NamedTuple

from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription
from rtsched_client import Client, Refused

from .config import SetpointRoute
from .health import Health, Pulse, every
from .joints import Joints
from .paths import MISFITS, Field, Path

# How long a message may take from ROS 2 to the setpoint, unless that expires sooner.
MAX_DELAY_SECONDS = 0.2
# For this long after a hold-up, a message may be one that has waited through it.
DOUBT_SECONDS = 2.0
# How often the publishers' types are looked at, and the setpoint's terms.
LOOK_SECONDS = 2.0


class TooOld(TimeoutError):
    """A message that is dropped for its age."""


class WrongType(TypeError):
    """A publisher whose messages never arrive."""


class _Heard(NamedTuple):
    message: Any
    # By the monotonic clock: when it was there to be taken, and when its stamp says that it was made.
    came: float
    made: float


class Steering:
    def __init__(self, node: Any, route: SetpointRoute, pulse: Pulse) -> None:
        self._node, self._route, self._pulse = node, route, pulse
        self._health = Health(node, f"{route.topic} -> {route.setpoint}")
        self._joints = Joints(route.names)
        self._newest: queue.SimpleQueue[_Heard] = queue.SimpleQueue()
        self._terms: dict[str, Any] = {}
        self._terms_due = 0.0
        # Best effort hears a reliable publisher too.
        latest_only = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
        # Before ROS 2 Iron, a callback is not told when its message was sent.
        hear = self._hear if hasattr(Subscription, "CallbackType") else lambda message: self._hear(message, None)
        self._topic = node.create_subscription(route.type, route.topic, hear, latest_only).topic_name
        every(node, LOOK_SECONDS, self._check_publishers)

    def _check_publishers(self) -> None:
        ours = f"{self._route.type.__module__.partition('.')[0]}/msg/{self._route.type.__name__}"
        for theirs in {each.topic_type for each in self._node.get_publishers_info_by_topic(self._topic)} - {ours}:
            self._health.bad(WrongType(f"a publisher sends {theirs}, and the route takes only {ours}; change its type"))

    def _hear(self, message: Any, info: Any) -> None:
        now, waited = time.monotonic(), self._pulse.held_up(DOUBT_SECONDS)
        # The publisher's clock may be another machine's, so it can only clear a message of that doubt.
        if info is not None:
            waited = min(waited, abs(time.time() - info["source_timestamp"] / 1e9))
        self._newest.put(_Heard(message, now - waited, now - self._age(message)))

    def _age(self, message: Any) -> float:
        """By its stamp. One of zero means now."""
        stamp = getattr(getattr(message, "header", message), "stamp", None)
        nanoseconds = getattr(stamp, "sec", 0) * 1_000_000_000 + getattr(stamp, "nanosec", 0)
        return float(self._node.get_clock().now().nanoseconds - nanoseconds) / 1e9 if nanoseconds else 0.0

    def run(self, daemon: Client) -> None:
        while True:
            heard = self._newest.get()
            try:
                if self._newest.empty():
                    self._write(daemon, heard)
                    self._health.good()
            except (OSError, Refused, *MISFITS) as error:
                self._terms_due = 0.0 if isinstance(error, (ConnectionError, Refused)) else self._terms_due
                self._health.bad(error)

    def _write(self, daemon: Client, heard: _Heard) -> None:
        if time.monotonic() >= self._terms_due:
            self._terms = next((each for each in daemon.signals() if each["name"] == self._route.setpoint), {})
            self._terms_due = time.monotonic() + LOOK_SECONDS
        order = self._joints.order(heard.message)
        value = {field.text: self._read(field, path, heard.message, order) for path, field in self._route.fields}
        now, expires = time.monotonic(), (self._terms.get("expires_ns") or math.inf) / 1e9
        if now >= heard.made + expires:
            raise TooOld(f"dropped a message whose stamp is {now - heard.made:.3f} s old, since the setpoint expires after {expires} s")
        daemon.max_delay = min(heard.came + min(MAX_DELAY_SECONDS, expires), heard.made + expires) - now
        if daemon.max_delay <= 0:
            raise TooOld(f"dropped a message that may have waited {now - heard.came:.3f} s for the bridge")
        daemon.set(self._route.setpoint, value)
        if names := self._joints.settle(heard.message):
            self._health.say(f"the joints are {', '.join(names)}, as in the first message; to be sure of that, give the route `names`")

    def _read(self, field: Field, path: Path, message: Any, order: tuple[list[int], int] | None) -> Any:
        value = path.read(message, order)
        if not path.is_single:
            return value
        if path.is_list:
            return [self._widen(each, field.name, item) for item, each in enumerate(value)]
        return self._widen(value, field.name, field.item)

    def _widen(self, single: float, name: str, item: int | None) -> float:
        """A float32 cannot say 0.1. If it is as near as it can be to a limit, it means that."""
        limits = self._terms.get("limits", {})
        ends = limits.get(f"{name}.{item}", limits.get(name, ()))
        return next((end for end in ends if math.isclose(end, single, rel_tol=1e-6) and _narrow(end) == single), single)


def _narrow(number: float) -> float:
    return float(struct.unpack("f", struct.pack("f", number))[0])
