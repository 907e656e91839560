"""Runs cyclictest, rt-app and LinuxCNC, each in its best configuration."""

import json
import math
import os
import shutil
import time
from pathlib import Path

from . import parse
from .rig import FIRST_PRIORITY, MS, SECOND, US, Absent, Failed, Rig, require
from .workloads import CHAIN_LENGTH

HISTOGRAM_NS = 250 * US
HAL_MODULES = Path("/usr/lib/linuxcnc/modules")
HAL_STOCK = [HAL_MODULES / "hal_lib.so", HAL_MODULES / "threads.so"]
NOBODY = 65534


def cyclictest(rig: Rig, period_ns: int, priority: int = FIRST_PRIORITY) -> list[int]:
    """Keeps a histogram, so that it prints nothing while it measures."""
    require("cyclictest", "rt-tests")
    result = rig.scratch / "cyclictest.json"
    options = {
        "threads": 1,
        "affinity": rig.settings.cpu,
        "priority": priority,
        "interval": period_ns // US,
        "loops": rig.count(period_ns),
        "histogram": HISTOGRAM_NS,
        "histfile": os.devnull,
        "json": result,
    }
    words = [f"--{option}={value}" for option, value in options.items()]
    rig.run(["cyclictest", "--mlockall", "--nsecs", "--quiet", *words], rig.settings.seconds)
    return parse.cyclictest(result.read_text(), HISTOGRAM_NS)


def rt_app_chain(rig: Rig) -> list[int]:
    """A thread a task, at our priorities, each waking the next. It logs to memory."""
    require("rt-app", "rt-app")
    seconds, threads = math.ceil(rig.settings.seconds), {}
    timer = {"ref": "unique", "period": MS // US, "mode": "absolute"}
    for n in range(CHAIN_LENGTH):
        thread: dict[str, object] = {"priority": FIRST_PRIORITY - n, "cpus": [rig.settings.cpu]}
        thread |= {"suspend": f"t{n}"} if n else {"timer": timer}
        thread |= {"resume": f"t{n + 1}"} if n + 1 < CHAIN_LENGTH else {}
        threads[f"t{n}"] = thread
    options = {
        "duration": seconds,
        "calibration": 1,
        "default_policy": "SCHED_FIFO",
        "lock_pages": True,
        "log_basename": "chain",
        "log_size": 1 + seconds // 8,
    }
    file = rig.write("chain.json", json.dumps({"global": options, "tasks": threads}))
    rig.run(["rt-app", file], seconds)
    first, last = (rig.scratch / f"chain-t{n}-{n}.log" for n in (0, CHAIN_LENGTH - 1))
    return parse.rt_app_chain(first.read_text(), last.read_text(), MS)


def linuxcnc(rig: Rig, functions: int, period_ns: int = MS) -> parse.Stamps:
    """Runs a thread of empty functions, of which the last reads the clock.

    Its own mount namespace lets it load our component without installing it, and its own IPC
    namespace keeps it away from any LinuxCNC that is running a machine.
    """
    require("rtapi_app", "linuxcnc-uspace")
    if os.geteuid() != 0:
        raise Absent("LinuxCNC runs in namespaces of its own, which needs root")
    environment = prepare_hal(rig, period_ns)
    threads = f"threads name1=t period1={period_ns} fp1=0"
    load = f"mount --bind . {HAL_MODULES} && exec rtapi_app load {threads}"
    names = [*range(functions - 1), "stamp"]
    with rig.start(["unshare", "-m", "-i", "sh", "-c", load], **environment) as master:

        def halcmd(*lines: str) -> None:
            script = rig.write("commands.hal", "\n".join(lines) + "\n")
            command = ["nsenter", "-t", master.pid, "-m", "-i", "halcmd", "-f", script]
            with rig.start(command, **environment) as process:
                rig.finish(process)

        while not (thread := hal_thread(master.pid)):
            if master.poll() is not None:
                raise Absent(f"rtapi_app did not start: {rig.log_of('unshare').read_text()[-200:]}")
            time.sleep(0.05)
        # LinuxCNC takes priority 98, or none at all on a kernel that denies it the I/O ports.
        os.sched_setaffinity(thread, {rig.settings.cpu})
        os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(FIRST_PRIORITY))
        halcmd("loadrt bench", *(f"addf bench.{name} t" for name in names), "start")
        # Only jobs that ran while the set-up and tear-down were out of the way count.
        begin = time.monotonic_ns() + 20 * MS
        time.sleep(rig.settings.seconds + 0.02)
        end = time.monotonic_ns() - MS
        if os.sched_getscheduler(thread) != os.SCHED_FIFO:
            raise Failed("LinuxCNC's thread did not stay on SCHED_FIFO")
        halcmd("stop", "unloadrt all")
        rig.finish(master)
    jobs = parse.stamps(Path(environment["BENCH_LOG"]).read_text())
    return [job for job in jobs if begin <= job[0] < end]


def prepare_hal(rig: Rig, period_ns: int) -> dict[str, str]:
    """Makes the scratch directory a directory of modules, and returns LinuxCNC's environment."""
    for module in [*HAL_STOCK, rig.kit / "bench.so"]:
        shutil.copyfile(module, rig.scratch / module.name)
        (rig.scratch / module.name).chmod(0o755)
    # rtapi_app will not run as root.
    home = rig.scratch / "home"
    home.mkdir()
    os.chown(home, NOBODY, NOBODY)
    rig.scratch.chmod(0o755)
    return {
        "RTAPI_UID": str(NOBODY),
        "RTAPI_FIFO_PATH": str(home / "rtapi.sock"),
        "RTAPI_CPU_NUMBER": str(rig.settings.cpu),
        "LINUXCNC_FORCE_REALTIME": "1",
        "BENCH_LOG": str(home / "stamps"),
        "BENCH_JOBS": str(rig.count(period_ns) + 5 * SECOND // period_ns),
    }


def hal_thread(pid: int) -> int | None:
    threads = Path(f"/proc/{pid}/task").iterdir()
    return next((int(it.name) for it in threads if ":T#" in (it / "comm").read_text()), None)
