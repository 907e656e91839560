"""What driver.c does, but for the trigger, with all that the docs show of the Python SDK."""

import rtsched


class Drive(rtsched.Task):
    def __init__(self, start: rtsched.Start) -> None:
        assert (start.period_ns, start.wcet_ns) == (50_000_000, 10_000_000)
        self.gain = float(start.params["gains"]["hip"][1])
        self.target, self.output, self.brake = start.input("target"), start.output(), start.alarm("brake")

    def step(self, step: rtsched.Step) -> None:
        assert step.release_ns == step.job * 50_000_000 < step.deadline_ns and step.epoch_ns > 0
        assert len(self.target.data) == len(self.output.buffer) == 8 and not step.payload
        if self.target.job != 1 or self.target.stale:
            raise rtsched.Failure(1)
        self.output.write(torque=self.gain * self.target.read().speed)
        step.shift(1000)
        step.raise_alarm(self.brake, b"ok")

    def stop(self) -> None:
        pass


class Button(rtsched.Task):
    def step(self, step: rtsched.Step) -> None:
        raise rtsched.Failure(42)


rtsched.run(lambda start: Drive(start) if start.name == "drive" else Button())
