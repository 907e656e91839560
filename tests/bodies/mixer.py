"""Like mixer.c, as a `command`. Its process dies in the job `crash-job`."""

import os

import rtsched


class Mixer(rtsched.Task):
    def __init__(self, start: rtsched.Start) -> None:
        self.inputs = [start.input(name) for name in start.params["inputs"]]
        self.output = start.output()
        self.crash_job = int(start.params.get("crash-job", -1))
        self.hash = 1

    def step(self, step: rtsched.Step) -> None:
        for each in self.inputs:
            self.hash = (self.hash * 31 + each.read().hash + (each.job or 0) * 2 + each.stale) % 2**61
        if step.job == self.crash_job:
            os._exit(9)
        self.output.write(hash=self.hash, read=step.job)


rtsched.run(Mixer)
