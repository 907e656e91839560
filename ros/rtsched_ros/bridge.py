"""The routes at work. Each has a connection of its own, which it makes again when the daemon is back."""

from __future__ import annotations

import functools
import queue
import threading
import time
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy
from rtsched_client import Client, Refused, Sample
from std_srvs.srv import Trigger

from .config import AlarmRoute, Config, OutputRoute, SetpointRoute

RETRY_SECONDS = 0.2
# How long a message may wait in the bridge, and then for the daemon.
MAX_DELAY_SECONDS = 0.2
# How long the daemon may be silent when an answer is due.
TIMEOUT_SECONDS = 3.0
# A lasting trouble is logged this often, and the daemon's clock is looked at this often.
SILENCE_SECONDS = 10.0
CLOCK_SECONDS = 2.0
# What a message or a sample that does not fit its route raises.
MISFITS = (AssertionError, LookupError, OverflowError, TypeError, ValueError)


class Health:
    """Logs when a route stops working and when it works again, and not for every message."""

    def __init__(self, node: Any, name: str) -> None:
        self._log, self._name = node.get_logger(), name
        self._is_good: bool | None = None
        self._silent_until: dict[object, float] = {}

    def good(self) -> None:
        if not self._is_good:
            self._log.info(f"{self._name}: working")
        self._is_good = True

    def bad(self, error: Exception) -> None:
        kind = error.code if isinstance(error, Refused) else type(error)
        if time.monotonic() >= self._silent_until.get(kind, 0.0):
            self._log.warning(f"{self._name}: {ascii(str(error))[1:-1]}")
            self._is_good, self._silent_until[kind] = False, time.monotonic() + SILENCE_SECONDS


def connect(node: Any, config: Config) -> None:
    def client() -> Client:
        return Client(config.socket, TIMEOUT_SECONDS, max_delay=MAX_DELAY_SECONDS)

    routes = [functools.partial(Steering(node, route).run, client()) for route in config.setpoints]
    routes += [functools.partial(Publishing(node, route).run, client()) for route in config.outputs]
    for alarm in config.alarms:
        health = Health(node, f"{alarm.service} -> {alarm.alarm}")
        node.create_service(Trigger, alarm.service, functools.partial(_trigger, alarm, client(), health))
    for route in routes:
        threading.Thread(target=route, daemon=True).start()


class Steering:
    """A topic to a setpoint. Only the newest message waits, and one that fails is never sent again: a
    machine must not act on an old command."""

    def __init__(self, node: Any, route: SetpointRoute) -> None:
        self._route, self._health = route, Health(node, f"{route.topic} -> {route.setpoint}")
        self._newest: queue.SimpleQueue[tuple[float, Any]] = queue.SimpleQueue()
        # Best effort hears a reliable publisher too.
        latest_only = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
        node.create_subscription(route.type, route.topic, self._hear, latest_only)

    def _hear(self, message: Any) -> None:
        self._newest.put((time.monotonic(), message))

    def run(self, daemon: Client) -> None:
        while True:
            heard, message = self._newest.get()
            if not self._newest.empty() or time.monotonic() > heard + MAX_DELAY_SECONDS:
                continue
            try:
                daemon.set(self._route.setpoint, {field: path.read(message) for field, path in self._route.fields.items()})
                self._health.good()
            except (OSError, Refused, *MISFITS) as error:
                self._health.bad(error)


class Publishing:
    """An output to a topic. A sample that is stale, or that does not fit the message, is not published."""

    def __init__(self, node: Any, route: OutputRoute) -> None:
        self._route, self._health = route, Health(node, f"{route.output} -> {route.topic}")
        self._node, self._publisher = node, node.create_publisher(route.type, route.topic, 10)
        self._epoch_ns, self._epoch_due = 0, 0.0

    def run(self, daemon: Client) -> None:
        while self._node.context.ok():
            try:
                self._follow(daemon)
            except (OSError, Refused, *MISFITS) as error:
                self._health.bad(error)
                time.sleep(RETRY_SECONDS)
            except RuntimeError:
                if self._node.context.ok():
                    raise

    def _follow(self, daemon: Client) -> None:
        interval, due, self._epoch_due = self._route.interval_ns, 0, 0.0
        for sample in daemon.watch(self._route.output):
            if sample.release_ns is not None and sample.release_ns >= due and not sample.stale:
                due = (sample.release_ns // interval + 1) * interval if interval else 0
                try:
                    message = self._message(sample, self._epoch(daemon) + sample.release_ns)
                except MISFITS as error:
                    self._health.bad(error)
                else:
                    self._publisher.publish(message)
                    self._health.good()

    def _epoch(self, daemon: Client) -> int:
        """The monotonic clock at the first release, which moves if the time base follows a device."""
        if time.monotonic() >= self._epoch_due:
            status = daemon.status()
            self._epoch_ns = status["epoch_ns"] + (status["clock"] or {}).get("shift_ns", 0)
            self._epoch_due = time.monotonic() + CLOCK_SECONDS
        return self._epoch_ns

    def _message(self, sample: Sample, released_ns: int) -> Any:
        message = self._route.type()
        if stamp := getattr(getattr(message, "header", None), "stamp", None):
            at = self._node.get_clock().now().nanoseconds - (time.monotonic_ns() - released_ns)
            stamp.sec, stamp.nanosec = divmod(max(at, 0), 1_000_000_000)
        for path, value in self._route.constants:
            path.write(message, value)
        for path, field in self._route.fields:
            path.write(message, field.read(sample.name, sample.value))
        return message


def _trigger(route: AlarmRoute, daemon: Client, health: Health, _request: Any, response: Any) -> Any:
    """Answers once the alarm has ended."""
    try:
        verdict = daemon.submit(route.alarm, route.data, wait=True)
    except (OSError, Refused) as error:
        health.bad(error)
        response.success, response.message = False, str(error)
    else:
        health.good()
        response.success = verdict["outcome"] == "completed"
        response.message = verdict["outcome"] or f"rejected: {verdict['reason']}"
    return response
