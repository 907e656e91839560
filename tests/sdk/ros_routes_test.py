import json
import math
import os
import signal
import subprocess
import sys
import time

import rclpy
from fixture import BODIES, Case
from geometry_msgs.msg import PointStamped, Twist, TwistStamped, Vector3
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from std_msgs.msg import Float32
from std_srvs.srv import Trigger

TASKS = f"""
setpoints:
  - {{name: drive, fields: {{speed: f64}}, limits: {{speed: [-0.1, {math.pi}]}}, expires: 10s}}
  - {{name: pose, fields: {{q: [f64; 2], last: f64}}}}
tasks: [{{name: state, period: 10ms, wcet: 100us, output: {{x: f64}}}}]
alarms:
  - {{name: stop, wcet: 100us, min-interval: 20ms}}
  - {{name: home, wcet: 100s, deadline: 1000s, library: {BODIES}/libvendor.so, params: {{step: [await homed]}}}}
"""


def route(topic, kind, setpoint, **fields):
    return {"topic": topic, "type": kind, "setpoint": setpoint, "fields": fields}


class RoutesTest(Case):
    def setUp(self):
        super().setUp()
        os.environ["ROS_HOME"] = str(self.home / "ros")
        (self.home / "tasks.yaml").write_text(TASKS.replace("homed", str(self.home / "homed")))
        rclpy.init()
        self.addCleanup(rclpy.shutdown)
        self.node = rclpy.create_node("observer")

    def bridge(self, routes, *more):
        (self.home / "ros.yaml").write_text(json.dumps(routes))
        return [sys.executable, "ros/rtsched-ros", self.home / "ros.yaml", "--socket", self.home / "socket", *more]

    def start(self, routes, *more):
        self.start_daemon(self.home / "tasks.yaml")
        return self.spawn(*self.bridge(routes, *more))

    def until(self, what, holds):
        return self.eventually(what, lambda: [rclpy.spin_once(self.node, timeout_sec=0) for _ in range(20)] and holds())

    def send(self, topic, message, setpoint, value):
        """Sends it until the setpoint has that value."""
        self.until(value, lambda: topic.publish(message) or self.client.get(setpoint).value == value)

    def send_in_vain(self, topic, message, words):
        self.until(words, lambda: topic.publish(message) or words in self.log())

    def test_old_messages_are_dropped_and_a_wrong_type_is_named(self):
        kind = "geometry_msgs/msg/Twist"
        plain, other = (route(topic, kind, "drive", speed="linear.x") for topic in ("/plain", "/other"))
        bridge = self.start({"setpoints": [plain, other, route("/stamped", kind + "Stamped", "drive", speed="twist.linear.x")]})
        topic, message = self.node.create_publisher(TwistStamped, "/stamped", 1), TwistStamped()
        message.twist.linear.x = 1.0
        self.send(topic, message, "drive", {"speed": 1})
        message.twist.linear.x, message.header.stamp.sec = 2.0, int(time.time()) - 30
        self.send_in_vain(topic, message, "dropped a message whose stamp is 3")
        message.twist.linear.x, message.header.stamp.sec = 3.0, int(time.time()) + 100
        self.assertEqual(self.client.get("drive").value, {"speed": 1})
        self.send(topic, message, "drive", {"speed": 3})

        topic = self.node.create_publisher(Twist, "/plain", 1)
        self.send(topic, Twist(), "drive", {"speed": 0})
        bridge.send_signal(signal.SIGSTOP)
        os.waitpid(bridge.pid, os.WUNTRACED)
        topic.publish(Twist(linear=Vector3(x=0.8)))
        time.sleep(0.5)
        bridge.send_signal(signal.SIGCONT)
        self.until("the held message", lambda: "/plain -> drive: dropped a message that may have waited" in self.log())
        self.send_in_vain(self.node.create_publisher(TwistStamped, "/other", 1), message, f"a publisher sends {kind}Stamped")
        self.assertEqual(self.client.get("drive").value, {"speed": 0})

    def test_joints_go_by_name_and_a_float32_at_a_limit_is_that_limit(self):
        learnt, named = (route(topic, "sensor_msgs/msg/JointState", "pose", q="position", last="position[1]") for topic in ("/learnt", "/named"))
        self.start({"setpoints": [learnt, named | {"names": ["hip", "knee"]}, route("/single", "std_msgs/msg/Float32", "drive", speed="data")]})
        topic = self.node.create_publisher(JointState, "/learnt", 1)
        self.send(topic, JointState(name=["knee", "hip"], position=[1, 2]), "pose", {"q": [1, 2], "last": 2})
        self.send(topic, JointState(name=["hip", "knee"], position=[4, 3]), "pose", {"q": [3, 4], "last": 4})
        topic = self.node.create_publisher(JointState, "/named", 1)
        self.send(topic, JointState(name=["knee", "grip", "hip"], position=[6, 9, 5]), "pose", {"q": [5, 6], "last": 6})
        self.send_in_vain(topic, JointState(name=["knee", "grip"], position=[0, 0]), "does not name hip")
        self.send_in_vain(topic, JointState(name=["knee", "hip"], position=[0]), "has 2 names, and 1 items")
        self.assertEqual(self.client.get("pose").value["q"], [5, 6])

        topic = self.node.create_publisher(Float32, "/single", 1)
        for limit in -0.1, math.pi:
            self.send(topic, Float32(data=limit), "drive", {"speed": limit})
        self.send_in_vain(topic, Float32(data=3.1415930), "outside its limits")

    def test_a_slow_service_holds_up_nothing_else(self):
        alarms = [{"service": f"/{name}", "alarm": name} for name in ("home", "stop")]
        self.start({"alarms": alarms, "setpoints": [route("/single", "std_msgs/msg/Float32", "drive", speed="data")]})
        home, stop = (self.node.create_client(Trigger, f"/{name}") for name in ("home", "stop"))
        self.until("the services", lambda: home.service_is_ready() and stop.service_is_ready())
        homing = home.call_async(Trigger.Request())
        self.until("the homing", lambda: "home: awaits" in self.log())
        stopping = stop.call_async(Trigger.Request())
        self.until("the stop", stopping.done)
        self.send(self.node.create_publisher(Float32, "/single", 1), Float32(data=1.0), "drive", {"speed": 1})
        self.assertFalse(homing.done())
        (self.home / "homed").touch()
        self.until("the end of the homing", homing.done)
        self.assertEqual([each.result().success for each in (homing, stopping)], [True, True])

    def test_a_job_has_one_stamp_and_stamps_never_go_backwards_when_simulated_time_does(self):
        output = {"type": "geometry_msgs/msg/PointStamped", "output": "state", "fields": {"point.x": "x"}}
        self.start({"outputs": [output | {"topic": topic} for topic in ("/a", "/b")]}, "--ros-args", "-p", "use_sim_time:=true")
        stamps, clock, now = {"/a": [], "/b": []}, self.node.create_publisher(Clock, "/clock", 1), Clock()
        for topic, heard in stamps.items():
            self.node.create_subscription(PointStamped, topic, lambda it, to=heard: to.append(it.header.stamp.sec * 10**9 + it.header.stamp.nanosec), 1000)
        for now.clock.sec in 100, 200:
            self.until("its stamps", lambda: clock.publish(now) or all(it and it[-1] > (now.clock.sec - 50) * 10**9 for it in stamps.values()))
        now.clock.sec, count = 10, len(stamps["/a"])
        self.until("more", lambda: clock.publish(now) or len(stamps["/a"]) > count + 50)
        self.assertTrue(all(heard == sorted(heard) for heard in stamps.values()))
        self.assertEqual(stamps["/a"][-1], stamps["/b"][-1])

    def test_a_bad_argument_gives_status_2_and_no_traceback(self):
        routes = {"alarms": [{"service": "/stop", "alarm": "stop"}]}
        for more in ["-p", "use_sim_time:=maybe"], ["--params-file", "absent.yaml"], ["--nonsense"]:
            ended = subprocess.run(self.bridge(routes, "--ros-args", *more), capture_output=True, text=True, timeout=60, check=False)
            self.assertEqual((ended.returncode, "Traceback" in ended.stderr), (2, False), ended.stderr)
