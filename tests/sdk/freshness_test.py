"""Restarts, expires, delays and stops at random, and judges what each step read by the tasks' own records."""

import contextlib
import json
import os
import random
import shutil
import signal
import subprocess
import time

from fixture import BODIES, Case
from rtsched_client import Client

MS = 1_000_000
PERIODS = {"bus": 10 * MS, "planner": 30 * MS}
# Each setpoint's expiry, and its initial values if it is given any.
SETPOINTS = {"velocity": (60 * MS, None), "pose": (90 * MS, [7, 8]), "goal": (None, None)}
SEEDS = range(20 if os.environ.get("RTSCHED_SOAK") else 2)


class FreshnessTest(Case):
    def prepare(self, dice, cpus=None):
        def setpoint(name, expires, initial):
            given = {"expires": expires and f"{expires}ns", "initial": initial and dict(zip("ab", initial))}
            return {"name": name, "fields": {"a": "i64", "b": "i64"}} | {key: it for key, it in given.items() if it}

        def task(place, name, other):
            crashes = dice.sample(range(1_000 * MS // PERIODS[name]), 2)
            entry = {"name": name, "period": f"{PERIODS[name]}ns", "wcet": "2ms", "output": {"job": "i64"}}
            entry |= {"command": ["python3", "witness.py"], "params": {"inputs": [*SETPOINTS, other], "crashes": crashes}}
            return entry | {"inputs": [*SETPOINTS], "delayed-inputs": [other]} | ({"cpu": cpus[place]} if cpus else {})

        file = {"setpoints": [setpoint(name, *terms) for name, terms in SETPOINTS.items()]} | ({"cpus": cpus} if cpus else {})
        (self.home / "tasks.yaml").write_text(json.dumps(file | {"tasks": [task(0, "bus", "planner"), task(1, "planner", "bus")]}))
        (self.home / "steps").unlink(missing_ok=True)
        for script in BODIES / "rtsched.py", "tests/sdk/witness.py":
            shutil.copy(script, self.home)
        # Each write's instant, and the values that it must give.
        self.writes = {name: [(0, initial or [0, 0])] for name, (_, initial) in SETPOINTS.items()}

    def note(self, name, at, fields):
        (expires, initial), (last_at, last) = SETPOINTS[name], self.writes[name][-1]
        kept = last if expires is None or at < last_at + expires else initial or [0, 0]
        self.writes[name].append((at, [fields.get(field, value) for field, value in zip("ab", kept)]))

    def judge(self, born):
        """`born` gives the earliest that the life of a step can have begun. Returns how many reads were fresh and stale."""
        steps, counts = [json.loads(line) for line in (self.home / "steps").read_text().splitlines()], [0, 0]
        for task in PERIODS:
            own = [step for step in steps if step["task"] == task]
            for place, step in enumerate(own):
                earlier = [each for each in own[:place] if each["life"] != step["life"]]
                # A process may have died between its record and its delivery, and so may those before it.
                possible = {own[place - 1]["job"] + 1, own[place - 1]["found"]} if place else {0}
                self.assertIn(step["found"], possible, step)
                for name, (number, stale, value) in step["reads"].items():
                    counts[stale] += 1
                    if name in SETPOINTS:
                        self.judge_setpoint(name, step, born(step, earlier) if earlier else 0)
                    elif not stale:
                        due = step["release"] // PERIODS[name] - 1
                        self.assertTrue(due >= 0 and (number, value) == (due, [due + 1]), step)
        return counts

    def judge_setpoint(self, name, step, born):
        (expires, initial), (number, stale, value) = SETPOINTS[name], step["reads"][name]
        at, written = self.writes[name][number]
        self.assertEqual(value, written, step)
        is_latest = at <= step["release"] and all(later > step["release"] for later, _ in self.writes[name][number + 1 :])
        is_recent = expires is None or (step["release"] < at + expires and (number > 0 or initial))
        self.assertTrue(stale or (is_latest and is_recent and (number == 0 or at >= born)), (name, step))

    def test_in_virtual_time(self):
        for seed in SEEDS:
            dice, arguments = random.Random(seed), []
            self.prepare(dice)
            for at in sorted(dice.sample(range(0, 2_000 * MS, 5 * MS), 60)):
                name, fields = any_write(dice)
                arguments += ["--set", f"{at}ns {name} " + " ".join(f"{field}={value}" for field, value in fields.items())]
                self.note(name, at, fields)
            ended = subprocess.run(["rtschedd", "tasks.yaml", "--virtual-time", "--duration", "2s", *arguments], cwd=self.home, capture_output=True, check=False)
            self.assertIn(b"died in job", ended.stderr)
            # The shortest wait for a restart is 100 ms.
            self.assertGreater(min(self.judge(lambda _, earlier: earlier[-1]["release"] + 100 * MS)), 100)

    def test_live_on_one_core_and_on_two(self):
        usable = sorted(os.sched_getaffinity(0))
        for seed in SEEDS:
            dice = random.Random(seed)
            self.prepare(dice, usable[-2:] if seed % 2 and len(usable) > 1 else None)
            daemon = self.start_daemon(self.home / "tasks.yaml")
            for _ in range(60):
                self.meddle(dice, daemon)
            self.eventually("both tasks to have had steps", lambda: all(it["jobs"] > 30 for it in self.client.status()["tasks"]))
            daemon.send_signal(dice.choice([signal.SIGTERM, signal.SIGKILL]))
            daemon.wait()
            self.assertGreater(min(self.judge(lambda step, _: step["started"])), 0)

    def meddle(self, dice, daemon):
        (name, fields), deed = any_write(dice), dice.choices(["write", "wait", "delay", "kill"], [30, 20, 3, 1])[0]
        if deed == "write":
            self.note(name, self.client.set(name, fields).at_ns, fields)
        elif deed == "wait":
            time.sleep(dice.uniform(0, 0.1))
        elif deed == "delay":
            daemon.send_signal(signal.SIGSTOP)
            os.waitpid(daemon.pid, os.WUNTRACED)
            with Client(self.home / "socket", timeout=0.05) as hasty:
                self.assertRaises(TimeoutError, hasty.set, name, fields)
            daemon.send_signal(signal.SIGCONT)
        elif pid := self.client.status()["tasks"][dice.randrange(2)]["pid"]:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)


def any_write(dice):
    return dice.choice([*SETPOINTS]), {field: dice.randrange(100, 10**9) for field in dice.choice(["a", "b", "ab"])}
