"""The twin of the probe in mod.rs."""

import time

import rtsched


class Probe(rtsched.Task):
    def __init__(self, start: rtsched.Start) -> None:
        self.gain = int(start.params["gain"])
        self.source = start.input("source", "Q")
        self.bell = start.alarm("bell")
        self.output = start.output("7Q")
        self.sum = 0

    def step(self, step: rtsched.Step) -> None:
        if step.payload == b"raise":
            step.raise_alarm(self.bell, b"ding")
        elif step.payload == b"shift":
            step.shift(-1500)
        elif step.payload == b"fail":
            raise rtsched.Failure(7)
        elif step.payload == b"crash":
            raise RuntimeError("told to crash")
        elif step.payload == b"hang":
            step.raise_alarm(self.bell, b"hanging")
            time.sleep(60)
        self.sum += self.source.read()[0] * self.gain
        job = 0 if self.source.job is None else self.source.job + 1
        times = step.release_ns, step.deadline_ns, step.epoch_ns
        self.output.write(self.sum, job, self.source.stale, step.job, *times)

    def stop(self) -> None:
        print("stop")


rtsched.run(Probe)
