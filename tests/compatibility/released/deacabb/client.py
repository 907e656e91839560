"""All that the docs show of the Python client, against robot.yaml."""

import rtsched_client

with rtsched_client.Client(timeout=60, max_delay=60) as daemon:
    assert daemon.set("target", speed=1.5, joints=[1, 2]).job == 1
    assert daemon.get("target").value == {"speed": 1.5, "joints": [1, 2]}
    sample = next(daemon.watch("target"))
    assert (sample.job, sample.missed, sample.value["speed"]) == (1, 0, 1.5)
    assert {signal["name"] for signal in daemon.signals()} == {"target", "servo"}
    assert daemon.submit("park")["accepted"]
    assert daemon.status()["best_effort"]
    try:
        daemon.set("target", speed=3)
        raise AssertionError("it was not refused")
    except rtsched_client.Refused as refusal:
        assert refusal.code == "out-of-limits"

try:
    rtsched_client.Client("absent").status()
    raise AssertionError("there is no such daemon")
except OSError:
    pass
