"""Task files and arrival times. Task files are written as JSON, which is YAML too."""

import json
from random import Random

from .parse import Stamps, stamps
from .rig import MS, Rig

CHAIN_LENGTH = 8
HARMONIC_SETS = 8
PAPER_HYPERPERIOD = 200 * MS


def stamping_body(rig: Rig, jobs: int, **params: object) -> dict[str, object]:
    """The keys that make a task or alarm keep the stamps that `read_stamps` returns."""
    log = str(rig.scratch / "stamps")
    return {"library": str(rig.kit / "task.so"), "params": {"log": log, "jobs": jobs, **params}}


def read_stamps(rig: Rig) -> Stamps:
    return stamps((rig.scratch / "stamps").read_text())


def chain(rig: Rig, length: int, period_ns: int, keys: dict[str, str], isolate: bool = False) -> str:
    """Empty tasks, each the input of the next. The last reads the clock."""
    tasks: list[dict[str, object]] = [
        {
            "name": f"t{n}",
            "period": f"{period_ns}ns",
            "wcet": f"{period_ns // 50}ns",
            "inputs": [f"t{n - 1}"] if n else [],
            "library": str(rig.kit / "task.so"),
            **({"isolate": True} if isolate else {}),
        }
        for n in range(length)
    ]
    tasks[-1] |= stamping_body(rig, rig.count(period_ns))
    return json.dumps({**keys, "tasks": tasks})


def fan_out(rig: Rig, size: int, readers: int, period_ns: int) -> str:
    """One output of this `size`, and empty readers on the same thread. The last reads the clock."""
    empty = {"period": f"{period_ns}ns", "wcet": "20us", "library": str(rig.kit / "task.so")}
    tasks: list[dict[str, object]] = [{"name": "camera", **empty, "params": {"size": size}}]
    tasks += [{"name": f"t{n}", **empty, "inputs": ["camera"]} for n in range(readers)]
    tasks[-1] |= stamping_body(rig, rig.count(period_ns))
    return json.dumps({"threads": "per-set", "spare-threads": 0, "tasks": tasks})


def harmonic(tasks: int, shortest_ns: int, load: float, keys: dict[str, str]) -> str:
    """Eight chains, each with twice the period of the last and an equal part of `load`."""
    size, lines = tasks // HARMONIC_SETS, [f"{key}: {value}" for key, value in keys.items()]
    lines.append("tasks:")
    for n in range(tasks):
        period = shortest_ns << min(n // size, HARMONIC_SETS - 1)
        wcet, inputs = round(period * load / tasks), f"t{n - 1}" if n else ""
        lines.append(f"  - {{name: t{n}, period: {period}ns, wcet: {wcet}ns, inputs: [{inputs}]}}")
    return "\n".join(lines)


def arrivals(seed: int, count: int, wcet_ns: int) -> list[int]:
    """Random instants, one in each of `count` equal parts of the paper's hyperperiod.

    Covering the phases evenly keeps the mean of a few alarms close to that of many. They are at
    least ten times their wcet apart, so that they ask for less than the slack.
    """
    random = Random(seed)
    phases = [int((n + random.random()) * PAPER_HYPERPERIOD / count) for n in range(count)]
    random.shuffle(phases)
    instants, earliest = [], 0
    for phase in phases:
        instants.append(earliest + (phase - earliest) % PAPER_HYPERPERIOD)
        earliest = instants[-1] + 10 * wcet_ns
    return instants
