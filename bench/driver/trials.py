"""The trials. Each runs one contender once, and returns its samples."""

import json
import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import takewhile
from pathlib import Path
from random import Random

from . import parse, peers, workloads
from .rig import MS, SECOND, US, Absent, Failed, Rig, Series
from .rows import MIB, median
from .workloads import CHAIN_LENGTH, PAPER_HYPERPERIOD

Trial = Callable[[Rig], Series]

ROSACE_PERIOD = 5 * MS
LOOSE_DEADLINE = SECOND
RATES_KHZ = (5, 8, 10, 12, 14, 16, 20, 25, 32, 40, 50, 64, 80, 100)
ABOVE_THE_DAEMON = 95
DECIDER, SERVER = 89, 1
"""The priorities of the daemon's threads that answer clients, on its core and off it."""


def timing(jobs: parse.Stamps) -> Series:
    return {"latency": parse.latencies(jobs), "jitter": parse.jitters(jobs, MS)}


def chain(rig: Rig, length: int, keys: dict[str, str], isolate: bool = False) -> Series:
    text = workloads.chain(rig, length, MS, keys, isolate)
    rig.run_daemon(rig.write("tasks.yaml", text), rig.settings.seconds)
    return timing(workloads.read_stamps(rig))


def wake_ahead(rig: Rig) -> Series:
    return chain(rig, 1, {"wake-ahead": f"{rig.settings.wake_ahead_us}us"})


def no_body(rig: Rig, spins: bool) -> Series:
    """It has no clock of its own, so this is the daemon's figure."""
    keys = {"wake-ahead": f"{rig.settings.wake_ahead_us}us"} if spins else {}
    text = json.dumps({**keys, "tasks": [{"name": "idle", "period": "1ms", "wcet": "100us"}]})
    task = rig.run_daemon(rig.write("tasks.yaml", text), rig.settings.seconds)["tasks"][0]
    return {"latency": [task["latency_ns"]["max"]]}


def command(rig: Rig) -> Series:
    words = [str(rig.kit / "command"), str(rig.scratch / "stamps"), str(rig.count(MS))]
    text = json.dumps({"tasks": [{"name": "node", "period": "1ms", "wcet": "20us", "command": words}]})
    task = rig.run_daemon(rig.write("tasks.yaml", text), rig.settings.seconds)["tasks"][0]
    seen = parse.latencies(workloads.read_stamps(rig))
    return {"latency": seen, "shown": [task["latency_ns"]["p50"]]}


def rust_command(rig: Rig) -> Series:
    params = workloads.stamping_body(rig, rig.count(MS))["params"]
    body = {"command": [str(rig.kit / "bench-command")], "params": params}
    text = json.dumps({"tasks": [{"name": "node", "period": "1ms", "wcet": "20us", **body}]})
    rig.run_daemon(rig.write("tasks.yaml", text), rig.settings.seconds)
    return timing(workloads.read_stamps(rig))


def frame(rig: Rig, readers: int) -> Series:
    """What 1 MiB of output adds to the start of the last reader, beside an output of 8 bytes."""

    def latencies(size: int) -> list[int]:
        text = workloads.fan_out(rig, size, readers, 5 * MS)
        rig.run_daemon(rig.write("tasks.yaml", text), rig.settings.seconds)
        return parse.latencies(workloads.read_stamps(rig))

    own_steps = round(median(latencies(8)))
    return {"cost": [latency - own_steps for latency in latencies(MIB)]}


def rosace(rig: Rig) -> Series:
    """The first task reads the clock; the other ten burn their wcet."""
    file = rig.config("rosace")
    first = next(task for task in rig.ctl("check", file)["tasks"] if task["priority"] == 1)
    body = json.dumps(workloads.stamping_body(rig, rig.count(ROSACE_PERIOD)))[1:-1]
    name = f"name: {first['name']},"
    text = file.read_text().replace(name, f"{name} {body},")
    rig.run_daemon(rig.write("tasks.yaml", text), rig.settings.seconds)
    return {"latency": parse.latencies(workloads.read_stamps(rig))}


def cyclictest_above(rig: Rig) -> Series:
    return {"latency": peers.cyclictest(rig, MS, ABOVE_THE_DAEMON)}


def cyclictest_beside_us(rig: Rig) -> Series:
    with rig.daemon(rig.config("rosace"), rig.settings.seconds):
        return cyclictest_above(rig)


def arrivals(rig: Rig, wcet_ns: int) -> list[int]:
    return workloads.arrivals(rig.seed, rig.count(125 * MS), wcet_ns)


def request(socket: Path, expect: str, **fields: object) -> dict[str, object]:
    line = json.dumps({"op": "submit", **fields}, separators=(",", ":"))
    return {"socket": socket, "line": f"{line}\n", "expect": expect}


ACCEPTED, REJECTED = '"accepted":true', '"accepted":false'


def alarms(rig: Rig, wcet_ns: int) -> Series:
    """From the client's clock before it writes, to the handler's after it has used its wcet."""
    planned, paper = arrivals(rig, wcet_ns), rig.config("paper")
    alarm = {"name": "alarm", "wcet": f"{wcet_ns}ns", "deadline": f"{LOOSE_DEADLINE}ns"}
    body = workloads.stamping_body(rig, len(planned), burn_ns=wcet_ns)
    file = rig.write("tasks.yaml", f"{paper.read_text()}alarms: [{json.dumps(alarm | body)}]\n")
    seconds = planned[-1] / SECOND
    with rig.daemon(file, seconds):
        status = rig.ctl("status", "--socket", rig.socket)
        epoch, soon = status["epoch_ns"], time.monotonic_ns() + 50 * MS
        start = soon + (epoch - soon) % PAPER_HYPERPERIOD
        submit = request(rig.socket, ACCEPTED, name="alarm")
        at_ns = [start + at for at in planned]
        sent = rig.for_clients().probe("submit", seconds, request=submit, at_ns=at_ns)["sent"]
        while (status := rig.ctl("status", "--socket", rig.socket))["queue"]:
            time.sleep(0.05)
    ends = [seen for _, seen in workloads.read_stamps(rig)]
    if len(ends) != len(sent):
        raise Failed(f"only {len(ends)} of {len(sent)} alarms ran to their end")
    return {
        "response": [end - arrival for arrival, end in zip(sent, ends)],
        "ideal": ideal_responses(rig, [arrival - epoch for arrival in sent], wcet_ns),
        "misses": [sum(task["deadline_misses"] + task["skipped"] for task in status["tasks"])],
    }


def ideal_responses(rig: Rig, instants: list[int], wcet_ns: int) -> list[int]:
    asks = (f"--alarm=at={at}ns,wcet={wcet_ns}ns,deadline={LOOSE_DEADLINE}ns" for at in instants)
    simulated = rig.ctl("simulate", rig.config("paper"), "--ideal", *asks)["alarms"]
    return [alarm["finish_ns"] - alarm["at_ns"] for alarm in simulated]


def served_by_kernel(rig: Rig, policy: dict[str, object]) -> Series:
    planned = arrivals(rig, 20 * MS)
    job = {
        "file": rig.config("paper"),
        "policy": policy,
        "wcet_ns": 20 * MS,
        "arrivals_ns": planned,
    }
    return rig.probe("serve", planned[-1] / SECOND, **job)


def reservation(rig: Rig, period_ns: int) -> Series:
    """The fifth of the core that the paper's set leaves, and a hundredth of that on top.

    Without the extra, the cost of waking would push each alarm's end into one more period.
    """
    budget = {"runtime_ns": period_ns * 202 // 1000, "period_ns": period_ns}
    return served_by_kernel(rig, {"deadline": budget})


def round_trips(rig: Rig) -> Series:
    """The daemon gets under 22 requests a second, which is within a client's share."""
    pause, turns = 30 * MS, rig.count(50 * MS)
    small = {"wcet_ns": 100 * US, "deadline_ns": LOOSE_DEADLINE}
    shares_the_core = rig.settings.client_cpu == rig.settings.cpu
    priority = DECIDER if shares_the_core else SERVER
    echoes = {"echo": (rig, DECIDER)}
    echoes |= {} if shares_the_core else {"near-echo": (rig.for_clients(), SERVER)}
    requests = [(name, request(rig.scratch / name, "submit", **small)) for name in echoes]
    requests += [
        ("accepted", request(rig.socket, ACCEPTED, **small)),
        ("rejected", request(rig.socket, REJECTED, wcet_ns=100 * MS)),
    ]
    seconds = len(requests) * turns * pause / SECOND
    with ExitStack() as running:
        running.enter_context(rig.daemon(rig.config("paper"), seconds))
        for name, (place, level) in echoes.items():
            command = place.probe_command("echo", socket=rig.scratch / name, priority=level)
            server = running.enter_context(rig.start(command))
            if server.stdout and not server.stdout.readline():
                rig.finish(server)
        job = {"requests": requests, "pause_ns": pause, "turns": turns, "priority": priority}
        return rig.for_clients().probe("round-trips", seconds, **job)


def round_trips_across(rig: Rig) -> Series:
    if rig.settings.client_cpu == rig.settings.cpu:
        raise Absent("it needs two CPUs")
    return round_trips(rig)


def triggers(rig: Rig, through_socket: bool) -> Series:
    """From an event on another CPU to the first instruction of a reserved alarm, and of a plain thread."""
    if rig.settings.client_cpu == rig.settings.cpu:
        raise Absent("it needs two CPUs")
    pause, fifo = 7_300 * US, rig.scratch / "fifo"
    line = request(rig.socket, ACCEPTED, name="stop")["line"] if through_socket else None
    count = rig.count(2 * pause)
    seconds, events = count * pause / SECOND, {"line": line, "count": count, "pause_ns": pause}
    os.mkfifo(fifo)

    def fire(socket: Path) -> list[int]:
        return rig.for_clients().probe("fire", seconds, path=socket if line else fifo, **events)["sent"]

    body = workloads.stamping_body(rig, count, **({} if line else {"device": str(fifo)}))
    stop = {"name": "stop", "wcet": "50us", "min-interval": "5ms", **body}
    file = json.dumps({"tasks": [{"name": "idle", "period": "1s", "wcet": "10us"}], "alarms": [stop]})
    with rig.daemon(rig.write("stop.yaml", file), seconds):
        ours = fire(rig.socket)
    handled = [seen for _, seen in workloads.read_stamps(rig)]
    if len(handled) != count:
        raise Failed(f"{len(handled)} of {count} events were handled")
    socket = rig.scratch / "plain"
    with rig.start(rig.probe_command("wait", path=socket if line else fifo, **events)) as plain:
        assert plain.stdout
        if not plain.stdout.readline():
            rig.finish(plain)
        theirs = fire(socket)
        woken = json.loads(rig.finish(plain))["seen"]
    return {
        "handler": parse.latencies(list(zip(ours, handled, strict=True))),
        "plain": parse.latencies(list(zip(theirs, woken, strict=True))),
    }


def hardest_verdict(rig: Rig) -> Series:
    """An alarm so long that the daemon spends all the effort that it allows one admission."""
    day = 24 * 3600 * SECOND
    requests = [("rejected", request(rig.socket, REJECTED, wcet_ns=day, deadline_ns=day))]
    with rig.daemon(rig.config("arducopter"), rig.settings.seconds):
        job = {"requests": requests, "pause_ns": 100 * MS, "turns": rig.count(100 * MS)}
        return rig.for_clients().probe("round-trips", rig.settings.seconds, priority=DECIDER, **job)


def decisions(rig: Rig, file: Path, with_deadline: bool) -> Series:
    """Alarms of 0.1 to 5 ms at random instants. A deadline is ten times the wcet."""
    random = Random(rig.seed)
    instants = sorted(random.randrange(2560 * MS) for _ in range(rig.count(5 * MS)))
    wcets = (random.randrange(100 * US, 5 * MS) for _ in instants)
    asks = [(at, wcet, 10 * wcet if with_deadline else None) for at, wcet in zip(instants, wcets)]
    return rig.probe("decide", file=file, alarms_ns=asks[:2000])


def harmonic_decisions(rig: Rig, tasks: int) -> Series:
    """With no job overhead, the sets have the same load whatever their number of tasks."""
    text = workloads.harmonic(tasks, 10 * MS, 0.6, {"job-overhead": "0us"})
    return decisions(rig, rig.write("tasks.yaml", text), with_deadline=False)


def many_tasks(rig: Rig, tasks: int) -> Path:
    """With this overhead, 10,000 jobs that are released at once fit the kernel's budget."""
    text = workloads.harmonic(tasks, SECOND, 0.002, {"job-overhead": "50us"})
    return rig.write("tasks.yaml", text)


def memory(rig: Rig, file: Path) -> Series:
    with rig.daemon(file) as pid:
        time.sleep(0.4)
        rig.ctl("status", "--socket", rig.socket)
        status = Path(f"/proc/{pid}/status").read_text()
    if not parse.kibibytes(status, "VmLck"):
        raise Failed("the daemon's memory is not locked")
    return {"bytes": [parse.kibibytes(status, "VmRSS") * 1024]}


def growth(rig: Rig, tasks: int) -> Series:
    """Each from starting the program: to its exit, and to the daemon's READY=1."""
    file = many_tasks(rig, tasks)
    start = time.monotonic_ns()
    rig.run([rig.kit / "rtsched-ctl", "check", file])
    checked = time.monotonic_ns()
    with rig.daemon(file):
        ready = time.monotonic_ns()
    return {"check": [checked - start], "start": [ready - checked]}


def highest_rate(rig: Rig, holds: Callable[[Rig, int], bool]) -> Series:
    """Climbs until a rate does not hold."""
    held = takewhile(lambda khz: holds(rig, MS // khz), RATES_KHZ)
    return {"hertz": [max(held, default=0) * 1000]}


def we_hold(rig: Rig, period_ns: int) -> bool:
    """No job is missed or skipped. The overhead is as large as lets the task fit."""
    text = workloads.chain(rig, 1, period_ns, {"job-overhead": f"{period_ns * 47 // 100}ns"})
    task = rig.run_daemon(rig.write("tasks.yaml", text), rig.settings.seconds)["tasks"][0]
    return not (task["deadline_misses"] or task["skipped"])


def linuxcnc_holds(rig: Rig, period_ns: int) -> bool:
    """Its function always runs before the next period begins."""
    scratch = rig.scratch / str(period_ns)
    scratch.mkdir()
    rig.scratch.chmod(0o755)
    latencies = parse.latencies(peers.linuxcnc(rig._replace(scratch=scratch), 1, period_ns))
    return max(latencies, default=period_ns) < period_ns


# Contenders that are compared stand next to each other, so that they see the same machine.
TRIALS: dict[str, Trial] = {
    "one-task": partial(chain, length=1, keys={}),
    "cyclictest": lambda rig: {"latency": peers.cyclictest(rig, MS)},
    "no-body": partial(no_body, spins=False),
    "no-body-ahead": partial(no_body, spins=True),
    "command": command,
    "rust-command": rust_command,
    "isolated": partial(chain, length=1, keys={}, isolate=True),
    "isolated-chain": partial(
        chain, length=CHAIN_LENGTH, keys={"threads": "per-set", "job-overhead": "30us"}, isolate=True
    ),
    "wake-ahead": wake_ahead,
    "linuxcnc": lambda rig: timing(peers.linuxcnc(rig, 1)),
    "rosace": rosace,
    "cyclictest-5ms": lambda rig: {"latency": peers.cyclictest(rig, ROSACE_PERIOD)},
    "per-task": partial(chain, length=CHAIN_LENGTH, keys={"threads": "per-task"}),
    "rt-app": lambda rig: {"latency": peers.rt_app_chain(rig)},
    "per-set": partial(chain, length=CHAIN_LENGTH, keys={"threads": "per-set"}),
    "linuxcnc-chain": lambda rig: timing(peers.linuxcnc(rig, CHAIN_LENGTH)),
    **{f"frame-{readers}": partial(frame, readers=readers) for readers in (1, 16)},
    "cyclictest-alone": cyclictest_above,
    "cyclictest-beside": cyclictest_beside_us,
    **{f"alarms-{ms}ms": partial(alarms, wcet_ns=ms * MS) for ms in (2, 10, 20)},
    "reservation-50ms": partial(reservation, period_ns=50 * MS),
    "reservation-100ms": partial(reservation, period_ns=100 * MS),
    "background": partial(served_by_kernel, policy={"fifo": 1}),
    "socket": round_trips_across,
    "descriptor": partial(triggers, through_socket=False),
    "reserved": partial(triggers, through_socket=True),
    "one-cpu": lambda rig: round_trips(rig.on_one_cpu()),
    **{f"decide-{tasks}": partial(harmonic_decisions, tasks=tasks) for tasks in (8, 1000)},
    "hand-off": lambda rig: rig.probe("hand-off", samples=min(rig.count(5 * MS), 2000)),
    "decide-arducopter": lambda rig: decisions(rig, rig.config("arducopter"), with_deadline=True),
    "hardest-verdict": hardest_verdict,
    "memory-paper": lambda rig: memory(rig, rig.config("paper")),
    "memory-1000": lambda rig: memory(rig, many_tasks(rig, 1000)),
    **{f"growth-{tasks}": partial(growth, tasks=tasks) for tasks in (100, 1000, 10_000)},
    "rate": partial(highest_rate, holds=we_hold),
    "rate-linuxcnc": partial(highest_rate, holds=linuxcnc_holds),
}


def is_steady(trial: str, lab: bool) -> bool:
    """Whether a second round would only repeat the first."""
    return trial.startswith(("memory", "rate")) or (lab and trial.startswith("growth"))
