"""A service to an alarm. Each call waits for its alarm on a thread of its own, and so holds up nothing else."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.task import Future
from rtsched_client import Client, Refused
from std_srvs.srv import Trigger

from .config import AlarmRoute
from .health import Health, Pulse

# Each has a connection to the daemon, which has room for only so many.
MOST_CALLS = 8
# After a hold-up of this length a caller may have given up. What has waited comes in the next moment.
PATIENCE_SECONDS, MOMENT_SECONDS = 3.0, 0.5


class Serving:
    def __init__(self, node: Any, route: AlarmRoute, pulse: Pulse, connect: Callable[[], Client]) -> None:
        self._node, self._route, self._pulse, self._connect = node, route, pulse, connect
        self._health, self._calls = Health(node, f"{route.service} -> {route.alarm}"), 0
        node.create_service(Trigger, route.service, self._answer, callback_group=ReentrantCallbackGroup())

    async def _answer(self, _request: Any, response: Any) -> Any:
        if (waited := self._pulse.held_up(MOMENT_SECONDS)) > PATIENCE_SECONDS:
            response.message = f"not run, since the call may have waited {waited:.0f} s for the bridge; call again"
        elif self._calls >= MOST_CALLS:
            response.message = f"not run, since {MOST_CALLS} calls are under way"
        else:
            self._calls += 1
            outcome = Future(executor=self._node.executor)
            threading.Thread(target=lambda: outcome.set_result(self._submit()), daemon=True).start()
            response.message = await outcome
            self._calls -= 1
        response.success = response.message == "completed"
        return response

    def _submit(self) -> str:
        try:
            with self._connect() as daemon:
                verdict = daemon.submit(self._route.alarm, self._route.data, wait=True)
        except (OSError, Refused) as error:
            self._health.bad(error)
            return str(error)
        self._health.good()
        return str(verdict["outcome"] or f"rejected: {verdict['reason']}")
