"""Reads what the bodies and the peers leave behind."""

import itertools
import json
from bisect import bisect_right

from .rig import US, Failed

Stamps = list[tuple[int, int]]
"""For each job, its release and its own reading of the clock."""


def stamps(text: str) -> Stamps:
    numbers = [int(word) for word in text.split()]
    return list(zip(numbers[::2], numbers[1::2], strict=True))


def latencies(jobs: Stamps) -> list[int]:
    return [seen - release for release, seen in jobs]


def jitters(jobs: Stamps, period_ns: int) -> list[int]:
    """How far each time between two jobs is from the period, as LinuxCNC's latency-test has it."""
    return [abs(later[1] - earlier[1] - period_ns) for earlier, later in itertools.pairwise(jobs)]


def cyclictest(text: str, limit_ns: int) -> list[int]:
    """The samples behind a histogram. Those past its end count as its end, but for the worst."""
    thread = json.loads(text)["thread"]["0"]
    samples = [int(ns) for ns, count in thread["histogram"].items() for _ in range(count)]
    if overflows := thread["cycles"] - len(samples):
        samples += [limit_ns] * (overflows - 1) + [thread["max"]]
    return samples


def rt_app_log(text: str) -> list[dict[str, int]]:
    lines = text.splitlines()
    header = next((line[1:].split() for line in lines if line.startswith("#idx")), [])
    rows = (line.split() for line in lines if not line.startswith("#"))
    return [dict(zip(header, map(int, row), strict=True)) for row in rows]


def rt_app_chain(first_log: str, last_log: str, period_ns: int) -> list[int]:
    """From each release of the first thread to the end of the last.

    rt-app logs no release, but a loop's start plus its slack is never after one. Of the grids that
    fit, this takes the latest, so that rounding to microseconds favours rt-app.
    """
    loops, period = rt_app_log(first_log), period_ns // US
    if not loops:
        raise Failed("rt-app logged nothing")
    origin = max(loop["start"] + loop["slack"] - n * period for n, loop in enumerate(loops))
    ends = [loop["end"] for loop in rt_app_log(last_log)]
    samples = []
    for n, loop in enumerate(loops):
        release = origin + n * period
        end = bisect_right(ends, release)
        # A loop with no slack did not sleep: rt-app was starting, or catching up after a stall.
        if loop["slack"] > 0 and end < len(ends):
            samples.append((ends[end] - release) * US)
    return samples


def kibibytes(status: str, field: str) -> int:
    """A size in /proc/PID/status."""
    return next(
        int(line.split()[1]) for line in status.splitlines() if line.startswith(f"{field}:")
    )
