import rtsched


class Show(rtsched.Task):
    def __init__(self, start: rtsched.Start) -> None:
        self.square = start.input("square", "d")

    def step(self, step: rtsched.Step) -> None:
        if not self.square.stale:
            print(self.square.job, "squared is", self.square.read()[0])


rtsched.run(Show)
