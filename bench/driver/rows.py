"""What is compared with what, and the targets."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .rig import MS, US

MIB = 1 << 20


def median(samples: Sequence[int]) -> float:
    ordered, middle = sorted(samples), len(samples) // 2
    return (ordered[middle] + ordered[~middle]) / 2


STATISTICS: dict[str, Callable[[Sequence[int]], float]] = {
    "median": median,
    "mean": lambda samples: math.fsum(samples) / len(samples),
    "worst": max,
    "total": sum,
}


class Row(NamedTuple):
    """One line of the report. Samples are named TRIAL.SERIES."""

    title: str
    statistic: str
    ours: str
    peer: str | None = None
    target: float | None = None
    """The most that the ratio may be, or without a peer, our figure."""
    lab_only: bool = False
    """Whether the target holds only in the lab. On a host the figure is mostly the host's."""
    is_floor: bool = False
    """Whether the target is the least that the ratio may be."""
    host_target: float | None = None
    """What takes the target's place outside the lab."""

    def target_in(self, lab: bool) -> float | None:
        return self.target if lab else self.host_target or self.target

    def trials(self) -> list[str]:
        return [name.partition(".")[0] for name in (self.ours, self.peer) if name]


PEERS = {
    "cyclictest.latency": "cyclictest",
    "cyclictest-5ms.latency": "cyclictest at 200 Hz",
    "cyclictest-alone.latency": "cyclictest alone",
    "linuxcnc.jitter": "LinuxCNC",
    "linuxcnc-chain.latency": "LinuxCNC",
    "rt-app.latency": "rt-app",
    "rate-linuxcnc.hertz": "LinuxCNC",
    "command.latency": "the command's own clock",
    "frame-1.cost": "1 reader",
    **{f"alarms-{ms}ms.ideal": "`simulate --ideal`" for ms in (2, 10, 20)},
    "reservation-50ms.response": "SCHED_DEADLINE 10/50 ms",
    "reservation-100ms.response": "SCHED_DEADLINE 20/100 ms",
    "reservation-50ms.misses": "SCHED_DEADLINE 10/50 ms",
    "reservation-100ms.misses": "SCHED_DEADLINE 20/100 ms",
    "background.response": "background thread",
    "socket.echo": "echo from the core",
    "socket.near-echo": "echo from the client's CPU",
    "one-cpu.echo": "echo",
    "descriptor.plain": "a plain thread",
    "reserved.plain": "a plain thread",
    "decide-8.cost": "8 tasks",
    "hand-off.cost": "futex hand-off",
    "clients.quiet": "no flood",
    "devices.unpunctual": "the same without `punctual`",
    "cores.before-and-a-turn": "before, and a CPU's turn",
    "cores.one-grown": "one core, grown as cyclictest's",
}

ONE = ("Release latency, 1 kHz", "one-task.latency")
NO_BODY = ("Release latency, no body", "no-body.latency")
NO_BODY_AHEAD = ("Release latency, no body, `wake-ahead`", "no-body-ahead.latency")
COMMAND = ("Release to a `command`", "command.latency")
SHOWN = ("Release to a `command`, by `status`", "command.shown")
ROSACE = ("Release latency, ROSACE", "rosace.latency")
AHEAD = ("Release latency, `wake-ahead`", "wake-ahead.latency")
JITTER = ("Period jitter, `wake-ahead`", "wake-ahead.jitter")
PER_TASK = ("Chain of 8, `per-task`", "per-task.latency")
PER_SET = ("Chain of 8, `per-set`", "per-set.latency")
BESIDE = ("cyclictest above ROSACE", "cyclictest-beside.latency")
ALARM = {ms: (f"Response, {ms} ms alarm", f"alarms-{ms}ms.response") for ms in (2, 10, 20)}
MISSES = ("Missed deadlines, 20 ms alarms", "alarms-20ms.misses")
VERDICT = {it: (f"Submit to verdict, {it}", f"socket.{it}") for it in ("accepted", "rejected")}
THOUSAND = ("Decision, 1,000 tasks", "decide-1000.cost")
COPTER = ("Decision with a deadline, ArduCopter", "decide-arducopter.cost")
FLOODS = {
    "quiet": "no flood",
    "filling": "alarms that fill the core",
    "rejected": "rejected alarms",
    "statuses": "a flood of `status`",
    "connections": "new connections",
    "crowd": "253 connections",
    "long-status": "`status` of 500 tasks",
    "real-time": "busy processes, at SCHED_FIFO",
}


def row(
    subject: tuple[str, str],
    statistic: str,
    peer: str | None = None,
    target: float | None = None,
    lab_only: bool = False,
) -> Row:
    return Row(subject[0], statistic, subject[1], peer, target, lab_only)


MEASURES: dict[str, list[Row]] = {
    "latency": [
        row(ONE, "median", "cyclictest.latency", 1.1),
        row(ONE, "worst", "cyclictest.latency", 1.3, lab_only=True),
        row(NO_BODY, "worst", "cyclictest.latency", 1.3, lab_only=True),
    ],
    "isolated": [
        row(("Release to an isolated library", "isolated.latency"), "median", "cyclictest.latency", 1.5),
        row(("Release to a Rust `command`", "rust-command.latency"), "median", "cyclictest.latency", 1.5),
        row(("Chain of 8, isolated", "isolated-chain.latency"), "median", "rt-app.latency", 1.3),
    ],
    "command": [row(COMMAND, "median", "cyclictest.latency", 3.5), row(SHOWN, "median", "command.latency")],
    "frame": [row(("A 1 MiB output with 16 readers", "frame-16.cost"), "median", "frame-1.cost", 1.1)],
    "rosace": [
        row(ROSACE, "median", "cyclictest.latency", 1.5),
        row(ROSACE, "median", "cyclictest-5ms.latency"),
    ],
    "wake-ahead": [
        row(AHEAD, "median", "cyclictest.latency", 0.1),
        row(AHEAD, "worst", "cyclictest.latency", 0.25, lab_only=True),
        row(NO_BODY_AHEAD, "worst", "cyclictest.latency", 0.25, lab_only=True),
    ],
    "jitter": [
        row(JITTER, "median", "linuxcnc.jitter"),
        row(JITTER, "worst", "linuxcnc.jitter", 0.25, lab_only=True),
    ],
    "chain": [
        row(PER_TASK, "median", "rt-app.latency", 1.1),
        row(PER_SET, "median", "rt-app.latency", 0.5),
        row(PER_SET, "median", "linuxcnc-chain.latency", 1.15)._replace(host_target=1.05),
    ],
    "alarms": [
        row(ALARM[ms], "mean", f"alarms-{ms}ms.ideal", target, lab_only=True)
        for ms, target in ((2, 1.1), (10, 1.05), (20, 1.05))
    ],
    "servers": [
        row(ALARM[20], "mean", "reservation-50ms.response", 0.4, lab_only=True),
        row(ALARM[20], "mean", "reservation-100ms.response"),
        row(ALARM[20], "mean", "background.response", 0.4, lab_only=True),
        row(MISSES, "total", "reservation-50ms.misses"),
        row(MISSES, "total", "reservation-100ms.misses"),
    ],
    "socket": [
        row(VERDICT["accepted"], "median", "socket.echo", 2),
        row(VERDICT["rejected"], "median", "socket.echo", 1.5),
        row(VERDICT["accepted"], "median", "socket.near-echo"),
        row(("Submit to verdict on one CPU, accepted", "one-cpu.accepted"), "median", "one-cpu.echo"),
    ],
    "trigger": [
        Row("Descriptor to a reserved alarm's step", "median", "descriptor.handler", "descriptor.plain", 1.3),
        Row("Socket to a reserved alarm's step", "median", "reserved.handler", "reserved.plain", 3),
    ],
    "clients": [
        *(Row(f"Verdict beside {flood}", "worst", f"clients.{it}", target=2 * MS) for it, flood in FLOODS.items()),
        Row("Verdict beside alarms that fill the core", "median", "clients.filling", "clients.quiet"),
        Row("An alarm's end to the client that waits", "worst", "clients.end", target=2 * MS),
        Row("Release latency beside watchers", "worst", "clients.watched", target=40 * US),
        Row("Release latency of job 0, after a cold start", "worst", "clients.cold-start", target=40 * US),
    ],
    "devices": [
        Row("Flooded socket to a reserved alarm's end", "worst", "devices.socket", target=500 * US),
        Row("Descriptor to its end, beside floods", "worst", "devices.descriptor", target=500 * US),
        Row("Release latency, `punctual`, beside floods", "worst", "devices.punctual", target=40 * US),
        Row("Release latency, `punctual`, beside floods", "worst", "devices.punctual", "devices.unpunctual"),
    ],
    "signals": [
        Row("Release latency while recording and watching", "worst", "signals.recorded", target=40 * US),
        Row("A write to its receipt, meanwhile", "mean", "signals.write", target=10 * MS),
    ],
    "cores": [
        Row("Release latency beside another core's runaways", "worst", "cores.beside-runaways", "cores.before-and-a-turn", 1),
        Row("Release latency with a second core", "median", "cores.two", "cores.one-grown", 1),
        Row("A raise to a reserved alarm's end on another core", "worst", "cores.raise", target=500 * US),
    ],
    "decision": [
        row(THOUSAND, "median", "decide-8.cost", 1.2),
        row(THOUSAND, "median", "hand-off.cost", 1),
        row(COPTER, "median", "hand-off.cost", 10),
        row(COPTER, "worst"),
        Row("Submit to verdict, a 24 h alarm on ArduCopter", "worst", "hardest-verdict.rejected"),
    ],
    "memory": [
        Row("Resident memory, the paper's set", "worst", "memory-paper.bytes", target=16 * MIB),
        Row("Resident memory, 1,000 tasks", "worst", "memory-1000.bytes", target=64 * MIB),
    ],
    "beside": [row(BESIDE, it, "cyclictest-alone.latency") for it in ("median", "worst")],
    "rate": [
        Row("Highest rate that one task holds", "worst", "rate.hertz", "rate-linuxcnc.hertz", 0.8, is_floor=True)
    ],
    "growth": [
        Row(f"{title}, {tasks:,} tasks", "median", f"growth-{tasks}.{series}")
        for title, series in (("`check`", "check"), ("Start-up", "start"))
        for tasks in (100, 1000, 10_000)
    ],
}
