"""An output to a topic. A sample that is stale, or that does not fit the message, is not published."""

from __future__ import annotations

import bisect
import threading
import time
from typing import Any

from rtsched_client import Client, Refused, Sample

from .config import OutputRoute
from .health import Health
from .paths import MISFITS

RETRY_SECONDS = 0.2
# The daemon's clock is looked at this often.
CLOCK_SECONDS = 2.0
# The stamps of at least so many releases are remembered, for routes that lag behind others.
REMEMBERED = 1 << 15


class Stamps:
    """The node's time at each release. All routes get the same for one release, and never a smaller for a later."""

    def __init__(self, node: Any) -> None:
        self._clock, self._lock = node.get_clock(), threading.Lock()
        self._given: list[tuple[int, int]] = []

    def of(self, release: int, shift: int) -> int:
        """The `release` is by the monotonic clock, but for the time base's `shift`."""
        with self._lock:
            place = bisect.bisect_left(self._given, (release, 0))
            later = self._given[place : place + 1]
            if later and later[0][0] == release:
                return later[0][1]
            guess: int = self._clock.now().nanoseconds - (time.monotonic_ns() - release - shift)
            stamp = max(guess, self._given[place - 1][1] if place else 0)
            stamp = min(stamp, later[0][1]) if later else stamp
            self._given.insert(place, (release, stamp))
            if len(self._given) > 2 * REMEMBERED:
                del self._given[:REMEMBERED]
            return stamp


class Publishing:
    def __init__(self, node: Any, route: OutputRoute, stamps: Stamps) -> None:
        self._route, self._health = route, Health(node, f"{route.output} -> {route.topic}")
        self._node, self._publisher = node, node.create_publisher(route.type, route.topic, 10)
        self._stamps, self._epoch_ns, self._shift_ns, self._clock_due = stamps, 0, 0, 0.0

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
        interval, due, self._clock_due = self._route.interval_ns, 0, 0.0
        for sample in daemon.watch(self._route.output):
            if sample.release_ns is not None and sample.release_ns >= due and not sample.stale:
                due = (sample.release_ns // interval + 1) * interval if interval else 0
                self._read_clock(daemon)
                try:
                    message = self._message(sample, self._epoch_ns + sample.release_ns)
                except MISFITS as error:
                    self._health.bad(error)
                else:
                    self._publisher.publish(message)
                    self._health.good()

    def _read_clock(self, daemon: Client) -> None:
        if time.monotonic() >= self._clock_due:
            status = daemon.status()
            self._epoch_ns, self._shift_ns = status["epoch_ns"], (status["clock"] or {}).get("shift_ns", 0)
            self._clock_due = time.monotonic() + CLOCK_SECONDS

    def _message(self, sample: Sample, release: int) -> Any:
        message = self._route.type()
        if stamp := getattr(getattr(message, "header", None), "stamp", None):
            stamp.sec, stamp.nanosec = divmod(self._stamps.of(release, self._shift_ns), 1_000_000_000)
        for path, value in self._route.constants:
            path.write(message, value)
        for path, field in self._route.fields:
            path.write(message, field.read(sample.name, sample.value))
        return message
