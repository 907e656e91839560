"""Measures rtsched beside its peers in interleaved rounds, and prints the ratios as Markdown.

It needs the right to SCHED_FIFO, unless it runs in the lab. It exits 0 whether or not targets are
met, 1 if a trial failed, 2 on bad usage, and 3 if the host refuses what the daemon needs.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from . import kit, plot, report
from .collect import Results, collect
from .rig import Refused, Settings
from .rows import MEASURES
from .scenes import SCENES


def within(kind: type[float], least: float, most: float) -> Callable[[str], float]:
    def number(word: str) -> float:
        if not least <= kind(word) <= most:
            raise argparse.ArgumentTypeError(f"must be from {least} to {most}")
        return kind(word)

    return number


def parse_arguments() -> tuple[Settings, argparse.Namespace]:
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description=__doc__,
        epilog="example: scripts/bench --lab --rounds 10 latency chain",
    )
    add = parser.add_argument
    add("measures", nargs="*", metavar="MEASURE", help=f"{', '.join(MEASURES)} (default: all)")
    add("--lab", action="store_true", help="measure on PREEMPT_RT under QEMU; see scripts/lab")
    add(
        "--kernel", choices=("6.1", "6.12"), default="6.12", help="the lab's kernel (default: 6.12)"
    )
    add("--quick", action="store_true", help="one short round, to show that everything runs")
    add("--rounds", type=within(int, 1, 1000), help="turns for each contender (default: 5)")
    add(
        "--duration", type=within(float, 0.1, 300), metavar="SECONDS", help="of a turn (default: 1)"
    )
    add("--cpu", type=int, help="the core to measure on (default: the last)")
    add("--wake-ahead", type=within(int, 1, 800), default=100, metavar="US", help="(default: 100)")
    add("--json", action="store_true", help="print JSON instead of the table")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="for the results (default: target/bench/host or lab)",
    )
    arguments = parser.parse_intermixed_args()
    if unknown := [it for it in arguments.measures if it not in MEASURES]:
        parser.error(f"no measure {unknown[0]!r}: choose from {', '.join(MEASURES)}")
    cpus = [0] if arguments.lab else sorted(os.sched_getaffinity(0))
    if arguments.cpu not in (None, *cpus):
        parser.error(f"no CPU {arguments.cpu} to run on: choose from {cpus}")
    if not arguments.lab and (scenes := [it for it in arguments.measures if it in SCENES]):
        parser.error(f"{scenes[0]} is measured only in the lab: add --lab")
    # On a host, the first stall would end the climb through the rates.
    default = [it for it in MEASURES if arguments.lab or it not in ("rate", *SCENES)]
    cpu = cpus[-1] if arguments.cpu is None else arguments.cpu
    settings = Settings(
        measures=[it for it in MEASURES if it in (arguments.measures or default)],
        rounds=arguments.rounds or (1 if arguments.quick else 5),
        seconds=arguments.duration or (0.2 if arguments.quick else 1),
        cpu=cpu,
        client_cpu=next((other for other in cpus if other != cpu), cpu),
        wake_ahead_us=arguments.wake_ahead,
        lab=arguments.lab,
    )
    return settings, arguments


def measure(settings: Settings, kernel: str) -> Results:
    with tempfile.TemporaryDirectory(prefix="rtsched-kit-") as directory:
        built, versions = Path(directory), kit.versions()
        kit.build(built)
        results = (
            kit.collect_in_lab(settings, built, kernel)
            if settings.lab
            else collect(settings, built)
        )
    results["machine"]["versions"] = versions
    return results


def main() -> int:
    settings, arguments = parse_arguments()
    out = arguments.out or kit.REPOSITORY / "target/bench" / ("lab" if settings.lab else "host")
    out.mkdir(parents=True, exist_ok=True)
    results = measure(settings, arguments.kernel)
    files = {
        "results.md": report.markdown(settings, results),
        "results.json": json.dumps(report.document(settings, results), indent=2) + "\n",
        "samples.json": json.dumps(results["samples"]),
        "latency.svg": plot.svg(results["samples"], report.place(settings, results)),
    }
    for name, text in files.items():
        if text:
            (out / name).write_text(text, encoding="utf-8")
        else:
            (out / name).unlink(missing_ok=True)
    print(files["results.json" if arguments.json else "results.md"], end="")
    print(f"\nwrote {', '.join(name for name in files if files[name])} in {out}", file=sys.stderr)
    return 1 if results["failed"] else 0


if __name__ == "__main__":
    # Unwinding stops whatever is running on the real-time core.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(main())
    except Refused as refusal:
        print(f"{refusal}\n  help: scripts/bench --lab needs nothing of the host", file=sys.stderr)
        sys.exit(3)
    except subprocess.CalledProcessError as error:
        sys.exit(f"error: {error.cmd[0]} exited {error.returncode}")
    except OSError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
