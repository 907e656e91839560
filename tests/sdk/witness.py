"""A task that writes down what each of its steps read, a line of JSON each. It dies in the jobs under `crashes`."""

import json
import os
import time

import rtsched


class Witness(rtsched.Task):
    def __init__(self, start):
        self.name, self.crashes = start.name, start.params["crashes"]
        self.inputs, self.output = {name: start.input(name) for name in start.params["inputs"]}, start.output("q")
        self.log = os.open("steps", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
        self.started_ns = time.monotonic_ns()

    def step(self, step):
        reads = {name: [each.job, each.stale, list(each.read())] for name, each in self.inputs.items()}
        found = int.from_bytes(self.output.buffer, "little")
        self.output.write(step.job + 1)
        seen = {"task": self.name, "life": os.getpid(), "started": self.started_ns - step.epoch_ns, "found": found}
        os.write(self.log, json.dumps(seen | {"job": step.job, "release": step.release_ns, "reads": reads}).encode() + b"\n")
        if str(step.job) in self.crashes:
            os._exit(9)


rtsched.run(Witness)
