import array
import math
import os
import shutil
import signal
import threading

from fixture import BODIES, Case
from rtsched_client import Client, Refused

FIELDS = "{on: bool, big: u64, from: [i16; 3], ratio: f32, tiny: i8}"
TASKS = f"""
setpoints: [{{name: wish, fields: {FIELDS}, initial: {{tiny: -5}}, limits: {{ratio: [0, 0.1]}}}}]
tasks:
  - {{name: echo, period: 20ms, wcet: 5ms, inputs: [wish], output: {FIELDS}, command: [python3, echo.py]}}
"""
PLAIN = """
setpoints: [{name: wish, fields: {x: u8}}]
tasks: [{name: t, period: 1s, wcet: 1ms}]
alarms: [{name: home, wcet: 1ms, deadline: 9s}]
"""
ECHO = """
import rtsched

class Echo(rtsched.Task):
    def __init__(self, start):
        self.wish, self.output = start.input("wish"), start.output()

    def step(self, step):
        wish = self.wish.read()
        self.output.write(*wish)
        self.output.write(from_=wish.from_[::-1], ratio=wish.ratio or float("-inf"))

rtsched.run(Echo)
"""


class ClientTest(Case):
    def test_fields_go_round_by_name_and_the_client_outlasts_a_restart(self):
        (self.home / "tasks.yaml").write_text(TASKS)
        (self.home / "echo.py").write_text(ECHO)
        shutil.copy(BODIES / "rtsched.py", self.home)
        daemon = self.start_daemon(self.home / "tasks.yaml")
        samples = self.client.watch("echo")
        first = next(sample for sample in samples if sample.job is not None)
        self.assertEqual(first.value, {"on": False, "big": 0, "from": [0, 0, 0], "ratio": -math.inf, "tiny": -5})

        receipt = self.client.set("wish", {"from": array.array("h", [1, -2, 3])}, on=True, big=2**64 - 1, ratio=0.1)
        echoed = next(sample for sample in samples if sample.release_ns >= receipt.at_ns)
        self.assertEqual(echoed.value, {"on": True, "big": 2**64 - 1, "from": [3, -2, 1], "ratio": 0.1, "tiny": -5})
        for ratio, code in [(0.11, "out-of-limits"), (math.nan, "bad-value")]:
            with self.assertRaises(Refused) as refusal:
                self.client.set("wish", on=False, ratio=ratio)
            self.assertEqual(refusal.exception.code, code)
        self.assertEqual(self.client.get("wish")[1:3], (1, receipt.at_ns))

        self.stop(daemon)
        self.assertRaises(ConnectionError, list, samples)
        self.start_daemon(self.home / "tasks.yaml")
        self.assertEqual(self.client.set("wish", tiny=1).job, 1)

    def test_a_write_or_an_alarm_that_has_timed_out_does_not_land_later(self):
        (self.home / "tasks.yaml").write_text(PLAIN)
        daemon = self.start_daemon(self.home / "tasks.yaml")
        daemon.send_signal(signal.SIGSTOP)
        os.waitpid(daemon.pid, os.WUNTRACED)
        with Client(self.home / "socket", timeout=0.3) as hasty:
            self.assertRaises(TimeoutError, hasty.set, "wish", x=1)
            self.assertRaises(TimeoutError, hasty.submit, "home", wait=True)
        daemon.send_signal(signal.SIGCONT)
        with Client(self.home / "socket", timeout=30, max_delay=30) as patient:
            patient.status()
            self.assertEqual((patient.set("wish", x=2).job, patient.get("wish").value), (1, {"x": 2}))
            self.assertEqual(patient.status()["alarms"]["accepted"], 0)

    def test_a_watcher_waits_for_a_quiet_daemon_and_not_for_a_frozen_one(self):
        (self.home / "tasks.yaml").write_text(PLAIN)
        daemon = self.start_daemon(self.home / "tasks.yaml")
        samples = Client(self.home / "socket", timeout=2).watch("wish")
        self.assertEqual(next(samples).job, 0)
        threading.Timer(2.5, self.client.set, ["wish", {"x": 1}]).start()
        self.assertEqual(next(samples).job, 1)
        daemon.send_signal(signal.SIGSTOP)
        self.assertRaises(TimeoutError, next, samples)
