"""Write rtsched tasks and alarm handlers in Python, as `command` bodies.

    class Amplifier(rtsched.Task):
        def __init__(self, start: rtsched.Start) -> None:
            self.sensor = start.input("sensor")
            self.output = start.output()

        def step(self, step: rtsched.Step) -> None:
            self.output.write(volts=2 * self.sensor.read().volts)

    rtsched.run(Amplifier)

Fields are those that the task file names. Data with no type there takes a layout, which is a format of the
`struct` module. Copy this file beside your script: it needs only the standard library.
"""

from __future__ import annotations

import gc
import io
import json
import os
import signal
import stat
import struct
import sys
import time

TYPE_CHECKING = False  # Importing `typing` would slow every start and restart.
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import Any, NoReturn

__all__ = ["Alarm", "Failure", "Input", "Output", "Start", "Step", "Task", "run"]

MAX_PAYLOAD = 1024

_VERSION = 1
_FD = 3
_STEP = struct.Struct("<QQQQII")
_INPUT = struct.Struct("<qII")
_REPLY = struct.Struct("<IiI")
_SHARE = struct.Struct("<Qq")
_OFFSET = struct.Struct("<Q")
_BEGAN_REPLY = struct.Struct("<IiIQ")
_DONE, _RAISE, _BEGAN, _SHIFT = 0, 1, 2, 3
_LONGEST_SHIFT = 1_000_000_000
_SHARED_ABOVE = 2048
_IN_PLACE_ABOVE = 65536
_CRASHED = 101
_LAST_SECONDS = 0.5
_MOST_UNREAD = 16
_USUAL_FULL_THRESHOLD = 10
_M_MXFAST, _M_TRIM_THRESHOLD, _M_MMAP_MAX = 1, -1, -4
_MCL_CURRENT_AND_FUTURE = 0x6000 if os.uname().machine.startswith(("ppc", "sparc")) else 3


class _Fields:
    """A type from the task file."""

    _CODES = "bool ? i8 b i16 h i32 i i64 q u8 B u16 H u32 I u64 Q f32 f f64 d"

    def __init__(self, fields: list[dict[str, Any]]) -> None:
        import collections
        import keyword

        words = self._CODES.split()
        codes = [words[words.index(field["type"]) + 1] for field in fields]
        self._parts = {
            field["name"] + "_" * keyword.iskeyword(field["name"]): (
                struct.Struct(f"={field['count'] or 1}{code}"),
                field["offset"],
                field["count"] is not None,
            )
            for field, code in zip(fields, codes)
        }
        self._tuple: Any = collections.namedtuple("Fields", self._parts)  # type: ignore[misc]
        end = max(offset + part.size for part, offset, _ in self._parts.values())
        self.layout = f"{end + -end % max(struct.calcsize(code) for code in codes)}s"

    def read(self, data: bytes | memoryview) -> Any:
        parts = self._parts.values()
        return self._tuple._make(
            part.unpack_from(data, at) if is_array else part.unpack_from(data, at)[0] for part, at, is_array in parts
        )

    def write(self, buffer: memoryview, fields: dict[str, Any]) -> None:
        for name, value in fields.items():
            if name not in self._parts:
                raise TypeError(f"the output has no field {name}; it has {', '.join(self._parts)}")
            part, at, is_array = self._parts[name]
            try:
                buffer[at : at + part.size] = part.pack(*value) if is_array else part.pack(value)
            except (struct.error, OverflowError, TypeError) as error:
                raise ValueError(f"the field {name} cannot hold {value!r}: {error}") from None


class Input:
    """An input or delayed input, as the current job sees it."""

    def __init__(self) -> None:
        self.data: Any = b""
        """The producer's output; zeros until it has delivered. Up to 64 KiB it is `bytes`. A larger
        one is a `memoryview` of shared memory, which is valid until the step returns."""
        self.job: int | None = None
        """The producer's job that wrote it, or the number of a setpoint's write."""
        self.stale = False
        """The value is not to be acted on. The job that was due did not deliver, or none has yet; or the
        setpoint has expired, awaits its first write, or was written before this process was restarted."""
        self._layout = ""
        self._fields: _Fields | None = None
        self._memory: memoryview | None = None

    def read(self) -> Any:
        """The fields of `data`, as a tuple. Unless a layout was given they have their names, and an array
        is a tuple of its own."""
        return self._fields.read(self.data) if self._fields else struct.unpack(self._layout, self.data)


class Output:
    """What consumers read. It is zeros at first, and keeps its value from step to step unless the
    task has `keep-output: false`. After a restart, the first step finds what was last delivered."""

    def __init__(self, layout: str, fields: _Fields | None = None) -> None:
        self._layout = layout
        self._fields = fields
        self._memory: memoryview | None = None
        self._shared: memoryview | None = None
        self.buffer = memoryview(bytearray(struct.calcsize(layout)))
        """Its bytes, to be written in place. They may be elsewhere in the next step."""

    def write(self, /, *fields: object, **named: object) -> None:
        """Sets the value that this step delivers when it returns. Fields that the task file names go by
        name or in order, and those that are left out stay as they are."""
        if self._fields is None and named:
            raise TypeError("an output with a layout has no names; call output() without one")
        if self._fields is None:
            self.buffer[:] = struct.pack(self._layout, *fields)
        elif len(fields) > len(self._fields._parts):
            raise TypeError(f"the output has only {', '.join(self._fields._parts)}")
        else:
            self._fields.write(self.buffer, {**dict(zip(self._fields._parts, fields)), **named})


class Alarm:
    """An alarm that a step may raise."""

    def __init__(self, handle: int) -> None:
        self._handle = handle


class _Params(dict):  # type: ignore[type-arg]
    """A map that notes which keys are asked for. Going through it asks for all."""

    def __init__(self, entries: dict[str, Any]) -> None:
        super().__init__(entries)
        self.asked: set[Any] = set()

    def __getitem__(self, key: Any) -> Any:
        self.asked.add(key)
        return super().__getitem__(key)

    def get(self, key: Any, default: Any = None) -> Any:
        self.asked.add(key)
        return super().get(key, default)

    def pop(self, key: Any, *default: Any) -> Any:
        self.asked.add(key)
        return super().pop(key, *default)

    def setdefault(self, key: Any, default: Any = None) -> Any:
        self.asked.add(key)
        return super().setdefault(key, default)

    def __contains__(self, key: Any) -> bool:
        self.asked.add(key)
        return super().__contains__(key)

    def __iter__(self) -> Iterator[Any]:
        self.asked.update(self.keys())
        return super().__iter__()

    def items(self) -> Any:
        self.asked.update(self.keys())
        return super().items()

    def values(self) -> Any:
        self.asked.update(self.keys())
        return super().values()


def _unread(value: Any, path: str = "") -> Iterator[tuple[bool, str]]:
    """Each key that is there and was not asked for, or the reverse. A map within is judged only once it has been
    asked for a key, since it may be kept for the steps."""
    if isinstance(value, list):
        for place, item in enumerate(value):
            yield from _unread(item, f"{path}{place}.")
    elif isinstance(value, _Params) and (value.asked or not path):
        for key, item in dict.items(value):
            yield from _unread(item, f"{path}{key}.") if key in value.asked else [(True, f"{path}{key}")]
        yield from ((False, f"{path}{key}") for key in value.asked - value.keys())


class Start:
    """What the start hook is told, and how it declares what it reads, writes and raises."""

    def __init__(self, hello: dict[str, Any]) -> None:
        self.name: str = hello["name"]
        self.period_ns: int = hello["period_ns"]
        self.wcet_ns: int = hello["wcet_ns"]
        self.params: dict[str, Any] = _Params(hello["params"])
        """Lists and dicts as in the task file, with every single value as the text written there."""
        for key in hello.get("nested", []):
            self.params[key] = json.loads(hello["params"][key], object_hook=_Params)
        self._inputs: list[tuple[str, Input]] = [(name, Input()) for name in hello["inputs"]]
        self._alarms: list[str] = hello["alarms"]
        self._sizes: dict[str, int] = {}
        self._output = Output("")
        self._types: dict[str, Any] = hello.get("types", {"output": None, "inputs": {}})
        self._shares = bool(hello.get("shared_memory"))

    def input(self, name: str, layout: str | None = None) -> Input:
        """Declares an input or delayed input. The daemon checks its size against the producer."""
        name = _composed(name, [listed for listed, _ in self._inputs])
        for listed, edge in self._inputs:
            if listed == name:
                edge._layout, edge._fields = _settle(layout, self._types["inputs"].get(name), name)
                self._sizes[name] = struct.calcsize(edge._layout)
                return edge
        raise LookupError(f'needs "{name}" under inputs or delayed-inputs')

    def output(self, layout: str | None = None) -> Output:
        """Declares the output. Without the call there is none."""
        self._output = Output(*_settle(layout, self._types["output"], self.name))
        return self._output

    def alarm(self, name: str) -> Alarm:
        """Declares an alarm that steps may raise."""
        name = _composed(name, self._alarms)
        if name not in self._alarms:
            raise LookupError(f'needs "{name}" under alarms')
        return Alarm(self._alarms.index(name))


def _settle(layout: str | None, fields: list[dict[str, Any]] | None, name: str) -> tuple[str, _Fields | None]:
    if layout is not None:
        return layout, None
    if fields is None:
        raise LookupError(f'needs the fields of "{name}" under its output in the task file, or a layout')
    typed = _Fields(fields)
    return typed.layout, typed


class Step:
    """One job of a task, or one run of an alarm. Instants count from the first release."""

    def __init__(self, job: int, release: int, deadline: int, epoch: int, payload: bytes) -> None:
        self.job = job
        self.release_ns = release
        self.deadline_ns = deadline
        self.epoch_ns = epoch
        self.payload = payload

    def raise_alarm(self, alarm: Alarm, payload: bytes = b"") -> None:
        """Submits an alarm and returns without waiting for it. The verdict is an event."""
        if len(payload) > MAX_PAYLOAD:
            raise ValueError(f"an alarm's payload holds at most {MAX_PAYLOAD} bytes")
        _reply(_RAISE, alarm._handle, payload)

    def shift(self, nanoseconds: float) -> None:
        """Has all releases come this much later, or earlier if it is negative, to follow a device's
        clock. The time base moves there as fast as the task file's `clock-slew` allows. It takes the
        place of what is left of the last shift, and is 1 s at most."""
        by = max(-_LONGEST_SHIFT, min(round(nanoseconds), _LONGEST_SHIFT))
        _reply(_SHIFT, 0, by.to_bytes(8, "little", signed=True))


class Failure(Exception):
    """Raise it to end a step without delivering. For an alarm, `submit --wait` reports the code."""

    def __init__(self, code: int = 1) -> None:
        super().__init__(code)
        self.code = code or 1


class Task:
    """The body of a task or alarm. Its constructor, which takes a `Start`, is the start hook."""

    def step(self, step: Step) -> None:
        """Runs one job. Any exception but `Failure` ends the process, which is restarted."""
        raise NotImplementedError

    def stop(self) -> None:
        """Runs exactly once if the start hook returned, even if a step has to be interrupted."""


class _Stop(BaseException):
    """The daemon hung up, or a signal came. `except Exception` in a step does not catch it."""


class _Signals:
    """Turns SIGTERM and SIGINT into `_Stop`, at most once and only while armed."""

    armed = True

    def install(self) -> None:
        signal.signal(signal.SIGTERM, self._handle)
        signal.signal(signal.SIGINT, self._handle)

    def _handle(self, _signal: int, _frame: object) -> None:
        if self.armed:
            self.armed = False
            raise _Stop


def run(start_hook: Callable[[Start], Task]) -> NoReturn:
    """Runs a subclass of `Task` until the daemon stops it, then exits."""
    try:
        _live(start_hook)
    except BaseException as error:
        _end_soon(error.code if isinstance(error, SystemExit) and isinstance(error.code, int) else 1)
        raise
    sys.exit(0)


def _live(start_hook: Callable[[Start], Task]) -> None:
    """Returns once the daemon has stopped it."""
    reader = _connect()
    hello = json.loads(reader.readline() or sys.exit("error: rtschedd hung up before its greeting"))
    if hello["version"] != _VERSION:
        sys.exit(f"error: rtschedd speaks protocol {hello['version']}; use its rtsched.py")
    start, signals = Start(hello), _Signals()
    _keep_heap()
    task = _start(start_hook, start)
    try:
        try:
            signals.install()
            _spare_from_collection()
            _lock_memory()
            ready = {"output": len(start._output.buffer), "inputs": start._sizes, "resumes": True, "stamps": _stamps()}
            unread = list(_unread(start.params))
            given, wanted = ([path for is_given, path in unread if is_given == kind][:_MOST_UNREAD] for kind in (True, False))
            ready["unread"] = {"given": given, "wanted": wanted}
            _send_ready({**ready, "shared_above": _SHARED_ABOVE} if start._shares else ready)
            _map_shares(start)
            while True:
                _run_step(task, _next_step(reader, start), start)
        finally:
            signals.armed = False
    except _Stop:
        pass
    finally:
        _stop(task)


def _spare_from_collection() -> None:
    """No collection in a step walks what the start hook has made. So full ones can be frequent, and short."""
    if gc.get_threshold()[2] == _USUAL_FULL_THRESHOLD:
        gc.set_threshold(*gc.get_threshold()[:2], 1)
    gc.collect()
    gc.freeze()
    # Python lets garbage grow to a quarter of what survived the last full collection. Nothing survives this one.
    gc.collect()


def _end_soon(status: int) -> None:
    """Python waits for every thread before it exits, and a task that has failed cannot be restarted until then."""
    signal.signal(signal.SIGALRM, lambda *_: os._exit(status))
    signal.setitimer(signal.ITIMER_REAL, _LAST_SECONDS)


def _stamps() -> list[str]:
    """Those of every module that `rtsched-ctl types` has written."""
    modules = [module for module in list(sys.modules.values()) if type(module) is type(sys)]
    return [stamp for module in modules for stamp in vars(module).get("__rtsched_stamps__", ())]


def _connect() -> io.BufferedReader:
    try:
        connected = stat.S_ISSOCK(os.fstat(_FD).st_mode)
    except OSError:
        connected = False
    if not connected:
        sys.exit(
            "error: rtschedd starts this program: name it under `command` in a task file, "
            "and have any wrapper pass descriptor 3 on"
        )
    os.set_inheritable(_FD, False)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)  # Or the log would lag by a whole buffer.
    return open(_FD, "rb", closefd=False)


def _start(start_hook: Callable[[Start], Task], start: Start) -> Task:
    try:
        return start_hook(start)
    except Exception as error:
        _send_ready({"error": f"{type(error).__name__}: {error}"})
        raise


def _stop(task: Task) -> None:
    try:
        task.stop()
    except Exception:  # noqa: BLE001 - It is printed, and the status tells the daemon.
        import traceback

        traceback.print_exc()
        sys.exit(_CRASHED)


def _keep_heap() -> None:
    """Has the C library keep what the start hook frees, so that steps find it resident."""
    try:
        import ctypes

        mallopt = ctypes.CDLL(None).mallopt
    except (ImportError, AttributeError):
        return
    mallopt(_M_MMAP_MAX, 0)
    mallopt(_M_TRIM_THRESHOLD, -1)
    mallopt(_M_MXFAST, 0)  # Its lists of small blocks scatter objects, which makes a collection four times as long.


def _composed(name: str, listed: list[str]) -> str:
    """The task file's names have their accents joined to their letters."""
    if name in listed:
        return name
    import unicodedata

    return unicodedata.normalize("NFC", name)


def _lock_memory() -> None:
    """Locks all memory, unless a limit on that could fail a later allocation."""
    try:
        import ctypes
        import resource
    except ImportError:  # Both are optional parts of a Python build.
        return
    limits = resource.getrlimit(resource.RLIMIT_MEMLOCK)
    if limits[0] != resource.RLIM_INFINITY:
        # Under a limit of 0 the call succeeds only with CAP_IPC_LOCK, to which no limit applies.
        resource.setrlimit(resource.RLIMIT_MEMLOCK, (0, limits[1]))
    ctypes.CDLL(None).mlockall(_MCL_CURRENT_AND_FUTURE)
    resource.setrlimit(resource.RLIMIT_MEMLOCK, limits)


def _map_shares(start: Start) -> None:
    """Maps the buffers of every large input, and then those of a large output."""
    if not start._shares:
        return
    for name, edge in start._inputs:
        if start._sizes.get(name, 0) > _SHARED_ABOVE:
            edge._memory = _map_share(None)
    if len(start._output.buffer) > _SHARED_ABOVE:
        start._output._memory = _map_share(start._output.buffer)


def _map_share(output: memoryview | None) -> memoryview:
    """Receives a descriptor and maps it. It is our own if there is an `output` to begin it with."""
    import array
    import mmap
    import socket

    files = array.array("i")
    with socket.socket(fileno=os.dup(_FD)) as daemon:
        header, control, _, _ = daemon.recvmsg(_SHARE.size, socket.CMSG_SPACE(files.itemsize))
    if not control:
        raise _Stop
    files.frombytes(control[0][2])
    length, kept_at = _SHARE.unpack(header)
    access = mmap.PROT_READ | (0 if output is None else mmap.PROT_WRITE)
    flags = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
    memory = memoryview(mmap.mmap(files[0], length, flags, access))
    os.close(files[0])
    if output is not None and kept_at >= 0:
        memory[kept_at : kept_at + len(output)] = output
    _send(b"\0")
    return memory


def _next_step(reader: io.BufferedReader, start: Start) -> Step:
    job, release, deadline, epoch, payload_size, rest_size = _STEP.unpack(_receive(reader, _STEP.size))
    rest, at, output = _receive(reader, rest_size), 0, start._output
    for name, edge in start._inputs:
        producer_job, stale, size = _INPUT.unpack_from(rest, at)
        at += _INPUT.size + size
        if edge._memory is None:
            edge.data = rest[at - size : at]
        else:
            shared = _part(edge._memory, rest, at - size, start._sizes[name])
            edge.data = shared if len(shared) > _IN_PLACE_ABOVE else bytes(shared)
        edge.job = producer_job if producer_job >= 0 else None
        edge.stale = stale != 0
    if output._memory is not None:
        shared = _part(output._memory, rest, at, len(output.buffer))
        at += _OFFSET.size
        if len(shared) > _IN_PLACE_ABOVE:
            output.buffer = shared
        elif output._shared is None:
            output.buffer[:] = shared  # After a restart, that has what was last delivered.
        output._shared = shared
    if last_delivered := rest[at + payload_size :]:
        output.buffer[:] = last_delivered
    return Step(job, release, deadline, epoch, rest[at : at + payload_size])


def _part(memory: memoryview, frame: bytes, at: int, size: int) -> memoryview:
    """The `size` bytes of `memory` whose offset stands `at` that place in `frame`."""
    (offset,) = _OFFSET.unpack_from(frame, at)
    return memory[offset : offset + size]


def _run_step(task: Task, step: Step, start: Start) -> None:
    began = _BEGAN_REPLY.pack(_BEGAN, 0, 8, time.monotonic_ns()) if start._shares else b""
    try:
        task.step(step)
    except Failure as failure:
        _reply(_DONE, failure.code, b"", began)
    except Exception:
        _reply(_DONE, _CRASHED, b"", began)  # The stop hook and the traceback are no part of the job.
        raise
    else:
        output = start._output
        if output._shared is not None and output._shared is not output.buffer:
            output._shared[:] = output.buffer
        _reply(_DONE, 0, output.buffer if output._memory is None else b"", began)


def _receive(reader: io.BufferedReader, size: int) -> bytes:
    try:
        data = reader.read(size)
    except ConnectionError:
        raise _Stop from None
    if len(data) < size:
        raise _Stop
    return data


def _send_ready(ready: dict[str, Any]) -> None:
    _send(json.dumps(ready).encode() + b"\n")


def _reply(kind: int, value: int, data: bytes | memoryview, before: bytes = b"") -> None:
    _send(before + _REPLY.pack(kind, value, len(data)) + data)


def _send(data: bytes) -> None:
    try:
        while data:
            data = data[os.write(_FD, data) :]
    except ConnectionError:
        raise _Stop from None
