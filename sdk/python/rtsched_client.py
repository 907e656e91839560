"""Talk to a running rtschedd: write setpoints, read and watch outputs, and submit alarms.

    with rtsched_client.Client() as daemon:
        daemon.set("target", speed=0.5, enabled=True)
        print(daemon.get("odometry").value["x"])
        for sample in daemon.watch("odometry"):
            print(sample.job, sample.value)

Copy this file beside your script: it needs only the standard library.
"""

from __future__ import annotations

import json
import math
import os
import select
import socket
import time
from collections.abc import Generator, Mapping
from typing import Any, NamedTuple

__all__ = ["Client", "Receipt", "Refused", "Sample"]

DEFAULT_SOCKET = "/run/rtsched/rtsched.sock"
# The share of a time-out in which a request may take effect. The rest is for the answer.
_SHARE_FOR_REQUEST = 0.8


class Refused(Exception):
    """The daemon did not carry out a request. Any other failure is an `OSError`."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code
        """Such as "out-of-limits"; docs/protocol.md has them all."""


class Sample(NamedTuple):
    """A task's output or a setpoint, and where that came from."""

    name: str
    job: int | None
    """The task's job, if one has ended; or the number of the write."""
    release_ns: int | None
    stale: bool
    """No job has delivered the value that is due, or the setpoint has expired or awaits its first write."""
    missed: int
    """For a watcher, how many jobs or writes since its last sample it will not get."""
    value: dict[str, Any]


class Receipt(NamedTuple):
    """A write that has taken effect."""

    at_ns: int
    """Every job that is released from then on reads it, and none before."""
    job: int


class Client:
    """A connection, for one thread at a time. It is made when it is needed, and again after the
    daemon has restarted. No request is ever sent twice.

    No call waits for a daemon that has been silent for `timeout` seconds, and the daemon takes no write and
    accepts no alarm once its call has given up. `max_delay` is a shorter limit on that, in seconds from the call."""

    def __init__(
        self, path: str | os.PathLike[str] | None = None, timeout: float = 3.0, *, max_delay: float | None = None
    ) -> None:
        self.path = os.fspath(path or os.environ.get("RTSCHED_SOCKET") or DEFAULT_SOCKET)
        self.timeout, self.max_delay = timeout, max_delay
        self._link: _Link | None = None

    def signals(self) -> list[dict[str, Any]]:
        """The setpoints and the outputs that can be read, with their fields."""
        return list(self._call({"op": "signals"})["signals"])

    def get(self, name: str) -> Sample:
        """A task's latest output, or a setpoint."""
        return _sample(self._call({"op": "get", "name": name}))

    def set(self, name: str, fields: Mapping[str, Any] | None = None, /, **more: Any) -> Receipt:
        """Writes fields of a setpoint, all at one instant or not at all. The others keep their values, or go
        back to the initial ones if it has expired."""
        value = {field: _to_json(each) for field, each in {**(fields or {}), **more}.items()}
        reply = self._call({"op": "set", "name": name, "value": value, "until_ns": self._until_ns()})
        return Receipt(reply["at_ns"], reply["job"])

    def watch(self, *names: str) -> Generator[Sample, None, None]:
        """How each signal stands, and then every job or write, on a connection of its own. It raises
        `ConnectionError` when the daemon stops, and `TimeoutError` if that freezes."""
        link = _Link(self.path, self.timeout)
        try:
            link.send({"op": "watch", "names": names})
            yield _sample(link.receive())
            while True:
                yield _sample(link.receive(may_wait=True))
        finally:
            link.close()

    def submit(
        self, name: str, data: str | None = None, *, deadline_ns: int | None = None, wait: bool = False
    ) -> dict[str, Any]:
        """Submits an alarm, and returns the verdict. With `wait`, that comes once the alarm has ended."""
        alarm = {"name": name, "data": data, "deadline_ns": deadline_ns, "wait": wait}
        return self._call({"op": "submit", **alarm, "until_ns": self._until_ns()}, may_wait=wait)

    def status(self) -> dict[str, Any]:
        """What `rtsched-ctl status --json` prints."""
        return self._call({"op": "status"})

    def close(self) -> None:
        if self._link is not None:
            self._link.close()
            self._link = None

    def __enter__(self) -> Client:  # noqa: PYI034 - `Self` needs Python 3.11.
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _until_ns(self) -> int | None:
        limits = [limit for limit in (self.max_delay, self.timeout and self.timeout * _SHARE_FOR_REQUEST) if limit is not None]
        return time.monotonic_ns() + round(min(limits) * 1e9) if limits else None

    def _call(self, request: dict[str, Any], may_wait: bool = False) -> dict[str, Any]:
        if self._link is not None and self._link.has_hung_up():
            self.close()
        self._link = self._link or _Link(self.path, self.timeout)
        try:
            self._link.send(request)
            return self._link.receive(may_wait)
        except Refused:
            raise
        except BaseException:
            self.close()  # Or the next call would get this one's answer.
            raise


class _Link:
    def __init__(self, path: str, timeout: float) -> None:
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(timeout)
        self._path, self._timeout, self._unread = path, timeout, bytearray()
        try:
            self.socket.connect(path)
        except OSError as error:
            self.close()
            raise ConnectionError(f"cannot reach rtschedd at {path}: {error.strerror or error}") from error

    def has_hung_up(self) -> bool:
        """Between requests, the daemon says nothing but goodbye."""
        watcher = select.poll()
        watcher.register(self.socket, select.POLLIN)
        return bool(self._unread or watcher.poll(0))

    def send(self, request: dict[str, Any]) -> None:
        try:
            self.socket.sendall(json.dumps(request, separators=(",", ":")).encode() + b"\n")
        except BrokenPipeError:
            pass  # A daemon that turns a client away says why first, and that is still there to read.

    def receive(self, may_wait: bool = False) -> dict[str, Any]:
        """If it `may_wait`, it does so for as long as the daemon shows on another connection that it lives."""
        searched = 0
        while (end := self._unread.find(b"\n", searched)) < 0:
            searched = len(self._unread)
            try:
                self._unread += self._read()
            except socket.timeout:  # noqa: UP041 - It is another class before Python 3.10.
                if not may_wait or self._is_frozen():
                    raise TimeoutError(f"rtschedd did not answer within {self._timeout} s") from None
        line = self._unread[:end]
        del self._unread[: end + 1]
        reply: dict[str, Any] = json.loads(line)
        if "error" not in reply:
            return reply
        code, message = reply["error"]["code"], reply["error"]["message"]
        raise ConnectionError(message) if code == "stopping" else Refused(code, message)

    def _read(self) -> bytes:
        if not (more := self.socket.recv(1 << 16)):
            raise ConnectionError("rtschedd closed the connection")
        return more

    def _is_frozen(self) -> bool:
        """A daemon that has died is not frozen: the next read finds the connection closed."""
        try:
            with Client(self._path, self._timeout) as other:
                other.status()
        except (OSError, Refused) as error:
            # Nothing takes connections off a frozen daemon's backlog, so that can be full.
            return isinstance(error, TimeoutError) or isinstance(error.__cause__, BlockingIOError)
        return False

    def close(self) -> None:
        self.socket.close()


def _sample(reply: dict[str, Any]) -> Sample:
    reply["value"] = {field: _from_json(each) for field, each in reply["value"].items()}
    return Sample(*(reply[key] for key in Sample._fields))


def _from_json(value: Any) -> Any:
    """JSON has the numbers that are not finite as strings."""
    if isinstance(value, list):
        return [float(item) if isinstance(item, str) else item for item in value]
    return float(value) if isinstance(value, str) else value


def _to_json(value: Any) -> Any:
    if hasattr(value, "tolist"):  # NumPy's numbers and arrays, and those of the module `array`.
        value = value.tolist()
    if isinstance(value, (list, tuple)):
        return [_to_json(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
