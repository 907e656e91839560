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
    """The job delivered nothing, or a later one is overdue, or the write has expired."""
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

    A write that times out may still take effect, when a daemon that was held up reads it. With
    `max_delay`, the daemon refuses one that it reads more than so many seconds after the call."""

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
        """Writes fields of a setpoint, all at one instant or not at all. The others keep their values."""
        value = {field: _to_json(each) for field, each in {**(fields or {}), **more}.items()}
        until_ns = None if self.max_delay is None else time.monotonic_ns() + round(self.max_delay * 1e9)
        reply = self._call({"op": "set", "name": name, "value": value, "until_ns": until_ns})
        return Receipt(reply["at_ns"], reply["job"])

    def watch(self, *names: str) -> Generator[Sample, None, None]:
        """How each signal stands, and then every job or write, on a connection of its own. It raises
        `ConnectionError` when the daemon stops."""
        link = _Link(self.path, self.timeout)
        try:
            link.send({"op": "watch", "names": names})
            while True:
                yield _sample(link.receive())
                link.socket.settimeout(None)
        finally:
            link.close()

    def submit(
        self, name: str, data: str | None = None, *, deadline_ns: int | None = None, wait: bool = False
    ) -> dict[str, Any]:
        """Submits an alarm, and returns the verdict. With `wait`, that comes once the alarm has ended,
        which must be within the client's timeout."""
        return self._call({"op": "submit", "name": name, "data": data, "deadline_ns": deadline_ns, "wait": wait})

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

    def _call(self, request: dict[str, Any]) -> dict[str, Any]:
        if self._link is not None and self._link.has_hung_up():
            self.close()
        self._link = self._link or _Link(self.path, self.timeout)
        try:
            self._link.send(request)
            return self._link.receive()
        except Refused:
            raise
        except BaseException:
            self.close()  # Or the next call would get this one's answer.
            raise


class _Link:
    def __init__(self, path: str, timeout: float) -> None:
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(timeout)
        self._lines = self.socket.makefile("rb")
        try:
            self.socket.connect(path)
        except OSError as error:
            self.close()
            raise ConnectionError(f"cannot reach rtschedd at {path}: {error.strerror or error}") from error

    def has_hung_up(self) -> bool:
        """Between requests, the daemon says nothing but goodbye."""
        watcher = select.poll()
        watcher.register(self.socket, select.POLLIN)
        return bool(watcher.poll(0))

    def send(self, request: dict[str, Any]) -> None:
        try:
            self.socket.sendall(json.dumps(request, separators=(",", ":")).encode() + b"\n")
        except BrokenPipeError:
            pass  # A daemon that turns a client away says why first, and that is still there to read.

    def receive(self) -> dict[str, Any]:
        line = self._lines.readline()
        if not line.endswith(b"\n"):
            raise ConnectionError("rtschedd closed the connection")
        reply: dict[str, Any] = json.loads(line)
        if "error" not in reply:
            return reply
        code, message = reply["error"]["code"], reply["error"]["message"]
        raise ConnectionError(message) if code == "stopping" else Refused(code, message)

    def close(self) -> None:
        self._lines.close()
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
