"""Trials that are tests of the lab. Those assert the promise, and leave the times that they took."""

from pathlib import Path
from typing import NamedTuple

from .rig import US, Series
from .rows import median

TURN = 10 * US
"""How long one of the lab's CPUs may wait for its turn."""


class Scene(NamedTuple):
    cpus: int
    tests: list[str]
    """Filters for `scripts/lab`."""


SCENES = {
    "clients": Scene(2, ["isolation::"]),
    "devices": Scene(2, ["devices::arrivals", "devices::a_device", "devices::bulk_alarms"]),
    "signals": Scene(2, ["signals::a_hundred_doubles"]),
    "cores": Scene(3, ["cores::runaways", "cores::a_reserved", "cores::tasks_that"]),
}


def read(figures: Path) -> Series:
    series = {file.name: [int(word) for word in file.read_text().split()] for file in figures.iterdir()}
    return series | peers(series)


def peers(series: Series) -> Series:
    """What a core's latencies would be if another core cost it only what it costs any program."""
    if "cyclictest-two" not in series:
        return {}
    growth = median(series["cyclictest-two"]) / median(series["cyclictest-one"])
    return {
        "one-grown": [round(latency * growth) for latency in series["one"]],
        "before-and-a-turn": [latency + TURN for latency in series["before-runaways"]],
    }
