"""Turns samples into figures, verdicts and a Markdown table."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .collect import Results
from .rig import Settings
from .rows import MEASURES, MIB, PEERS, STATISTICS, Row

SCALES: dict[str, list[tuple[float, str]]] = {
    "ns": [(1e9, "s"), (1e6, "ms"), (1e3, "µs"), (1, "ns")],
    "Hz": [(1e3, "kHz")],
    "bytes": [(MIB, "MiB")],
}


class Figure(NamedTuple):
    """A statistic of one series: of all rounds together, and of each."""

    value: float
    rounds: list[float]
    samples: int


class Line(NamedTuple):
    """A row, filled in."""

    row: Row
    ours: Figure | None
    peer: Figure | None
    ratio: float | None
    verdict: str


def figure(results: Results, name: str | None, statistic: str) -> Figure | None:
    if not name or name not in results["samples"] or name.partition(".")[0] in results["failed"]:
        return None
    rounds, of = results["samples"][name], STATISTICS[statistic]
    pooled = [sample for samples in rounds for sample in samples]
    return Figure(of(pooled), [of(samples) for samples in rounds], len(pooled))


def judge(row: Row, results: Results, lab: bool) -> Line:
    row = row._replace(target=row.target_in(lab))
    ours, peer = (figure(results, name, row.statistic) for name in (row.ours, row.peer))
    ratio = ours.value / peer.value if ours and peer and peer.value else None
    if any(trial in results["failed"] for trial in row.trials()):
        verdict = "failed"
    elif not ours or (row.peer and not peer):
        verdict = "absent"
    elif row.target is None:
        verdict = ""
    elif row.lab_only and not lab:
        verdict = "lab only"
    else:
        limit = row.target * (peer.value if peer else 1)
        verdict = "met" if (ours.value >= limit if row.is_floor else ours.value <= limit) else "missed"
    return Line(row, ours, peer, ratio, verdict)


def lines(settings: Settings, results: Results) -> list[Line]:
    return [judge(row, results, settings.lab) for it in settings.measures for row in MEASURES[it]]


def unit(row: Row) -> str:
    return {"bytes": "bytes", "hertz": "Hz", "misses": "count"}.get(row.ours.split(".")[1], "ns")


def quantity(value: float, unit: str) -> str:
    """Three significant digits, in the largest unit that leaves one before the point."""
    scales = SCALES.get(unit)
    if not scales:
        return f"{value:.0f}"
    size, name = next((it for it in scales if value >= 0.9995 * it[0]), scales[-1])
    return f"{value / size:.3g} {name}"


def cells(line: Line) -> list[str]:
    row = line.row
    ours, peer = (quantity(it.value, unit(row)) if it else "" for it in (line.ours, line.peer))
    target = ""
    if row.target is not None:
        target = "≥ " if row.is_floor else "≤ "
        target += f"{row.target:g}×" if row.peer else quantity(row.target, unit(row))
    ratio = "" if line.ratio is None else f"{line.ratio:.{3 if line.ratio < 0.1 else 2}f}×"
    title = row.title if unit(row) != "ns" else f"{row.title}: {row.statistic}"
    return [title, ours, PEERS[row.peer] if row.peer else "", peer, ratio, target, line.verdict]


def table(header: Sequence[str], body: Iterable[Sequence[str]]) -> str:
    """Markdown, padded so that it also reads well in a terminal."""
    rows = [header, *body]
    widths = [max(len(row[column]) for row in rows) for column in range(len(header))]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def place(settings: Settings, results: Results) -> str:
    machine = results["machine"]
    kernel = f"Linux {machine['kernel']}, {'with' if machine['preempt_rt'] else 'no'} PREEMPT_RT"
    if settings.lab:
        return f"Emulated lab, not hardware: {kernel}"
    kind = "virtual CPUs" if machine["virtual"] else "CPUs"
    return f"{machine['processor']}, {machine['cpus']} {kind}, {kernel}"


def markdown(settings: Settings, results: Results) -> str:
    held = "at 0" if results["machine"]["cpu_dma_latency_held"] else "not held"
    heading = (
        f"{place(settings, results)}. CPU {settings.cpu}, `/dev/cpu_dma_latency` {held}, "
        f"`wake-ahead: {settings.wake_ahead_us}us`, {settings.rounds} × {settings.seconds:g} s."
    )
    header = ["Measure", "rtsched", "Against", "Theirs", "Ratio", "Target", "Result"]
    notes = [f"- {trial} is absent: {why}" for trial, why in results["absent"].items()]
    notes += [f"- {trial} failed: {why}" for trial, why in results["failed"].items()]
    parts = [heading, table(header, map(cells, lines(settings, results))), "\n".join(notes)]
    return "\n\n".join(part for part in parts if part) + "\n"


def document(settings: Settings, results: Results) -> dict[str, object]:
    """The report as JSON."""
    rows = [
        {
            "measure": line.row.title.replace("`", ""),
            "statistic": line.row.statistic,
            "unit": unit(line.row),
            "against": PEERS[line.row.peer].replace("`", "") if line.row.peer else None,
            "ours": line.ours._asdict() if line.ours else None,
            "theirs": line.peer._asdict() if line.peer else None,
            "ratio": line.ratio,
            "target": line.row.target,
            "result": line.verdict or None,
        }
        for line in lines(settings, results)
    ]
    return {
        "machine": results["machine"],
        "settings": settings._asdict(),
        "rows": rows,
        "absent": results["absent"],
        "failed": results["failed"],
    }
