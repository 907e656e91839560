"""The routes at work. Each has a connection of its own, which it makes again when the daemon is back."""

from __future__ import annotations

import functools
import threading
from typing import Any

from rtsched_client import Client

from .config import Config
from .health import Pulse
from .publishing import Publishing, Stamps
from .serving import Serving
from .steering import Steering


def connect(node: Any, config: Config) -> None:
    client, pulse, stamps = functools.partial(Client, config.socket), Pulse(node), Stamps(node)
    runs = [Steering(node, route, pulse).run for route in config.setpoints]
    runs += [Publishing(node, route, stamps).run for route in config.outputs]
    for alarm in config.alarms:
        Serving(node, alarm, pulse, client)
    for run in runs:
        threading.Thread(target=run, args=[client()], daemon=True).start()
