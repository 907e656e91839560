"""A `command` body in Python: draws the pendulum in the log, far below the loop's rate."""

import math

import rtsched

TRACK = 31  # columns
COLUMNS_PER_METRE = 30


def draw(position: float, degrees: float) -> str:
    pole = "/" if degrees > 1 else "\\" if degrees < -1 else "|"
    column = min(max(TRACK // 2 + round(position * COLUMNS_PER_METRE), 0), TRACK - 1)
    return ("." * column + pole).ljust(TRACK, ".")


class Monitor(rtsched.Task):
    def __init__(self, start: rtsched.Start) -> None:
        self.estimator = start.input("estimator")
        self.worst = 0.0

    def step(self, step: rtsched.Step) -> None:
        if self.estimator.stale:
            return
        estimate = self.estimator.read()
        position, degrees = estimate.position, math.degrees(estimate.angle)
        self.worst = max(self.worst, abs(degrees))
        print(
            f"{step.release_ns / 1e9:4.1f} s  {draw(position, degrees)}",
            f" cart {position:+.2f} m  pole {degrees:+.1f} deg",
        )

    def stop(self) -> None:
        print(f"the largest lean seen was {self.worst:.1f} degrees")


rtsched.run(Monitor)
