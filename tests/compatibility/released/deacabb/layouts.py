"""Data with no type. It reads its own last output, and fails if that is not what it wrote."""

import rtsched


class Count(rtsched.Task):
    def __init__(self, start: rtsched.Start) -> None:
        self.last, self.output = start.input("count", "di0d"), start.output("di0d")

    def step(self, step: rtsched.Step) -> None:
        assert step.job == 0 or self.last.read() == (0.5, step.job - 1)
        self.output.write(0.5, step.job)


rtsched.run(Count)
