import json
import time

from fixture import BODIES, Case
from mcap.reader import make_reader
from mcap_ros2.decoder import DecoderFactory

SCALARS = ["bool", "i8", "u64", "i16", "f64", "u8", "i32", "u16", "f32", "i64", "u32"]


def read(path):
    """Each topic's messages, as their sequence, their time and their fields."""
    topics = {}
    with open(path, "rb") as file:
        for _, channel, raw, message in make_reader(file, True, [DecoderFactory()]).iter_decoded_messages():
            fields = {name: getattr(message, name) for name in message.__slots__}
            topics.setdefault(channel.topic, []).append((raw.sequence, raw.log_time, fields))
    return topics


class McapTest(Case):
    def test_the_pendulum_is_read_as_a_watcher_saw_it(self):
        names, file = ["plant", "estimator", "controller", "target"], self.home / "run.mcap"
        daemon = self.start_daemon(BODIES / "pendulum/pendulum.yaml", "--record", file)
        samples = self.client.watch(*names)
        seen = [next(samples) for _ in range(100)]
        self.client.set("target", position=0.25)
        self.eventually("an alarm", lambda: self.client.submit("tilt", "hello", wait=True)["accepted"])
        seen += [next(samples) for _ in range(200)]
        self.stop(daemon)

        topics = read(file)
        start = topics["/target"][0][1]
        self.assertLess(abs(start / 1e9 - time.time()), 300)
        for sample in seen:
            if sample.job is not None and not sample.stale:
                self.assertIn((sample.job, start + sample.release_ns, sample.value), topics[f"/{sample.name}"])
        self.assertEqual({sample.name for sample in seen}, set(names))
        self.assertEqual(topics["/rtsched/writes"][0][2]["setpoint"], "target")
        self.assertIn(b"hello", [bytes(alarm["payload"]) for _, _, alarm in topics["/rtsched/alarms"]])
        self.assertIn("completion", [json.loads(event["json"])["event"] for _, _, event in topics["/rtsched/events"]])
        step = next(step for _, _, step in topics["/rtsched/steps"] if step["task"] == "controller")
        self.assertEqual((step["serial"], step["life"], len(step["input_jobs"]), len(step["input_stale"])), (0, 1, 2, 2))

    def test_every_type_is_read_from_a_recording_that_was_killed(self):
        fields = {f"one_{scalar}": scalar for scalar in SCALARS} | {f"two_{scalar}": f"[{scalar}; 2]" for scalar in SCALARS}
        one = {scalar: {"b": True, "i": -100, "u": 200, "f": 1.5}[scalar[0]] for scalar in SCALARS}
        value = {f"one_{scalar}": one[scalar] for scalar in SCALARS} | {f"two_{scalar}": [0, one[scalar]] for scalar in SCALARS}
        tasks = [{"name": "raw", "period": "10ms", "wcet": "1ms", "library": str(BODIES / "libmixer.so")}]
        setpoints = [{"name": "9/all:types", "fields": fields, "initial": value}]
        (self.home / "tasks.yaml").write_text(json.dumps({"setpoints": setpoints, "tasks": tasks}))
        daemon = self.start_daemon(self.home / "tasks.yaml", "--record", self.home / "run.mcap")
        self.eventually("a chunk", lambda: self.client.status()["recording"]["entries"] > 10)
        daemon.kill()
        daemon.wait()

        topics = read(self.home / "run.mcap")
        found = topics["/9/all:types"][0][2]
        self.assertEqual({name: list(each) if name.startswith("two") else each for name, each in found.items()}, value)
        self.assertEqual(len(topics["/raw"][0][2]["data"]), 40)
