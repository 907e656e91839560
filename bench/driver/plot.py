"""The histogram of release latencies, as SVG. Both axes are logarithmic, to show the tails."""

import math
from collections import Counter
from html import escape

from .peers import HISTOGRAM_NS
from .report import quantity
from .rows import median

CURVES = {
    "cyclictest.latency": ("cyclictest", "#6b7280"),
    "linuxcnc.latency": ("LinuxCNC", "#d55e00"),
    "one-task.latency": ("rtsched", "#0072b2"),
    "wake-ahead.latency": ("rtsched, wake-ahead", "#009e73"),
}
SHORTEST_NS = 20
BINS = 160
WIDTH, LEFT, RIGHT = 840, 64, 816
TOP, PANEL, GAP = 72, 84, 26


def position(ns: float) -> float:
    """From 0 to 1 along the time axis. What lies beyond an end is at that end."""
    within = min(max(ns, SHORTEST_NS), HISTOGRAM_NS)
    return math.log(within / SHORTEST_NS) / math.log(HISTOGRAM_NS / SHORTEST_NS)


def histogram(samples: list[int]) -> Counter[int]:
    return Counter(min(int(position(ns) * BINS), BINS - 1) for ns in samples)


def across(part: float) -> float:
    return LEFT + part * (RIGHT - LEFT)


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {style}>{escape(words)}</text>'


def rule(x1: float, y1: float, x2: float, y2: float) -> str:
    return f'<path d="M{x1:.1f} {y1:.1f}L{x2:.1f} {y2:.1f}" stroke="#e5e7eb"/>'


def panel(top: int, name: str, samples: list[int], most: int) -> list[str]:
    label, colour = CURVES[name]
    floor = top + PANEL

    def level(count: int) -> float:
        return floor - PANEL * math.log(2 * count) / math.log(2 * most)

    middle, worst = quantity(median(samples), "ns"), quantity(max(samples), "ns")
    caption = f"{label}: median {middle}, worst {worst}, {len(samples):,} jobs"
    parts = [text(LEFT, top - 6, caption, f'fill="{colour}" font-weight="bold"')]
    parts.append(rule(LEFT, floor, RIGHT, floor))
    for count in (10**power for power in range(len(str(most)))):
        parts.append(rule(LEFT, level(count), RIGHT, level(count)))
        parts.append(
            text(LEFT - 6, level(count) + 4, f"{count:,}", 'text-anchor="end" font-size="10"')
        )
    bars = "".join(
        f"M{across(n / BINS):.1f} {floor}V{level(count):.1f}H{across((n + 1) / BINS):.1f}V{floor}z"
        for n, count in sorted(histogram(samples).items())
    )
    return [*parts, f'<path d="{bars}" fill="{colour}"/>']


def svg(samples: dict[str, list[list[int]]], place: str) -> str | None:
    """None if no release latency was measured."""
    pooled = {
        name: [ns for part in samples[name] for ns in part] for name in CURVES if name in samples
    }
    if not pooled:
        return None
    floor = TOP + len(pooled) * (PANEL + GAP) - GAP
    parts = [
        '<rect width="100%" height="100%" fill="white"/>',
        text(
            LEFT,
            20,
            "Release latency of a 1 kHz task, in jobs a bin",
            'font-size="15" font-weight="bold"',
        ),
        text(LEFT, 37, place),
    ]
    for ns in (100, 1_000, 10_000, 100_000):
        x = across(position(ns))
        parts += [
            rule(x, TOP, x, floor + 4),
            text(x, floor + 18, quantity(ns, "ns"), 'text-anchor="middle"'),
        ]
    parts.append(
        text(RIGHT + 20, floor + 18, f"≥ {quantity(HISTOGRAM_NS, 'ns')}", 'text-anchor="end"')
    )
    most = max(map(len, pooled.values()))
    for n, (name, latencies) in enumerate(pooled.items()):
        parts += panel(TOP + n * (PANEL + GAP), name, latencies, most)
    size = f'width="{WIDTH}" height="{floor + 30}" viewBox="0 0 {WIDTH} {floor + 30}"'
    style = 'font-family="sans-serif" font-size="12" fill="#111827"'
    return "\n".join(
        [f'<svg xmlns="http://www.w3.org/2000/svg" {size} {style}>', *parts, "</svg>\n"]
    )
