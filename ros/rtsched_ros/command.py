"""The command `rtsched-ros`."""

from __future__ import annotations

import argparse
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .config import Config

BAD_INPUT, UNAVAILABLE = 2, 3


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="rtsched-ros",
        description="Bridge ROS 2 and rtschedd: topics to setpoints, outputs to topics, services to alarms.",
        epilog="Whatever follows --ros-args goes to ROS 2. Exit status: 0 stopped; 2 a bad file or argument; 3 no ROS 2.",
    )
    parser.add_argument("file", help="the routes, as docs/ros.md describes them")
    parser.add_argument("--socket", metavar="PATH", help="the daemon's, in place of the file's or $RTSCHED_SOCKET")
    parser.add_argument("--check", action="store_true", help="only check the file")
    ours = sys.argv.index("--ros-args") if "--ros-args" in sys.argv else None
    options = parser.parse_args(sys.argv[1:ours])
    try:
        from . import bridge, config  # noqa: F401 - Only to see that ROS 2 is there.
    except ImportError as error:
        return _complain(f"{error}\n  help: source the setup file of ROS 2 first", UNAVAILABLE)
    try:
        with open(options.file, "rb") as file:
            routes = config.parse(file.read(config.MAX_BYTES + 1))
    except OSError as error:
        return _complain(f"{options.file}: {error.strerror}\n  help: check the path", BAD_INPUT)
    except config.Flaw as flaw:
        return _complain(f"{options.file}:{flaw.line}: {flaw}", BAD_INPUT)
    routes.socket = options.socket or routes.socket
    return 0 if options.check else _spin(routes)


def _spin(routes: Config) -> int:
    import rclpy
    from rclpy.executors import ExternalShutdownException

    from . import bridge

    try:
        rclpy.init(args=sys.argv)
        node = rclpy.create_node(routes.node)
        bridge.connect(node, routes)
    except Exception as error:  # noqa: BLE001 - What rclpy raises for bad arguments has no other class in common.
        return _complain(f"ROS 2 refuses the node: {error}\n  help: check the names, and what follows --ros-args", BAD_INPUT)
    try:
        rclpy.spin(node)
    except (KeyboardInterrupt, ExternalShutdownException):
        pass
    except RuntimeError:
        if rclpy.ok():  # Otherwise a signal came in the middle of a call.
            raise
    return 0


def _complain(words: str, status: int) -> int:
    safe = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in words)
    print(f"error: {safe}", file=sys.stderr)
    return status
