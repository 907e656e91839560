import json
import math
import os
import sys
import time
from pathlib import Path

import rclpy
from fixture import BODIES, Case
from geometry_msgs.msg import PoseWithCovariance
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message, serialize_message
from rtsched_ros import config, paths
from std_msgs.msg import Bool, Byte, ByteMultiArray, Float64MultiArray, Int8, UInt8
from std_srvs.srv import Trigger

ROUTES = Path("examples/rover/ros.yaml")


class RoverTest(Case):
    def setUp(self):
        super().setUp()
        os.environ["ROS_HOME"] = str(self.home / "ros")
        tasks = (BODIES / "rover/rover.yaml").read_text().replace("vcan0", str(self.home / "bus"))
        (self.home / "rover.yaml").write_text(tasks.replace("./lib", f"{BODIES}/rover/lib"))
        rclpy.init()
        self.addCleanup(rclpy.shutdown)
        self.node, self.odometry = rclpy.create_node("observer"), []
        self.node.create_subscription(Odometry, "/odom", self.odometry.append, 10)

    def start_bridge(self):
        return self.spawn(sys.executable, "ros/rtsched-ros", ROUTES, "--socket", self.home / "socket")

    def hear(self, what, holds):
        """Waits for an odometry that was made from now on, and that `holds`."""
        since = time.time()

        def attempt():
            for _ in range(5):
                rclpy.spin_once(self.node, timeout_sec=0.01)
            last = self.odometry[-1] if self.odometry else Odometry()
            is_new = last.header.stamp.sec + last.header.stamp.nanosec / 1e9 > since
            return is_new and holds(last.twist.twist) and last

        return self.eventually(what, attempt)

    def hear_it_drive(self):
        return self.hear("it to drive", lambda it: abs(it.linear.x - 0.5) < 0.03 and abs(it.angular.z - 0.4) < 0.05)

    def hear_it_stand(self):
        return self.hear("it to stand", lambda it: abs(it.linear.x) < 0.003 and abs(it.angular.z) < 0.01)

    def test_it_follows_a_node_through_restarts_and_stops_when_that_is_killed(self):
        bridge = self.start_bridge()
        self.spawn(BODIES / "rover/drive", self.home / "bus", "0", "120", preexec_fn=pin_to_the_last_cpu)
        self.eventually("the drive", (self.home / "bus").exists)
        self.eventually("the bridge to miss the daemon", lambda: "cannot reach rtschedd" in self.log())
        daemon, driver = self.start_daemon(self.home / "rover.yaml"), self.spawn(sys.executable, "tests/sdk/ros_driver.py")
        self.hear_it_drive()

        self.stop(daemon)
        self.start_daemon(self.home / "rover.yaml")
        self.hear_it_drive()
        self.stop(bridge)
        self.eventually("the setpoint to expire", lambda: self.client.get("cmd_vel").stale)
        self.start_bridge()
        self.hear_it_drive()

        driver.kill()
        place = self.hear_it_stand()
        self.assertEqual((place.header.frame_id, self.client.get("cmd_vel").stale), ("odom", True))
        self.assertTrue(place.pose.pose.position.x > 0 or place.pose.pose.position.y > 0)

        stop = self.node.create_client(Trigger, "/stop")
        self.assertTrue(stop.wait_for_service(60))
        answer = stop.call_async(Trigger.Request())
        rclpy.spin_until_future_complete(self.node, answer, timeout_sec=60)
        self.assertEqual((answer.result().success, answer.result().message), (True, "completed"))
        self.eventually("the brake", lambda: self.client.get("bus").value["is_braked"])


class MisfitTest(Case):
    def test_an_array_that_is_too_short_is_logged_and_not_published(self):
        os.environ["ROS_HOME"] = str(self.home / "ros")
        task = {"name": "zeros", "period": "20ms", "wcet": "100us", "output": {"arr": "[f32; 3]"}}
        route = {"type": "geometry_msgs/msg/PoseWithCovariance", "output": "zeros"}
        routes = [
            route | {"topic": "/short", "fields": {"covariance": "arr"}},
            route | {"topic": "/items", "fields": {"covariance.35": "arr.1"}},
        ]
        (self.home / "tasks.yaml").write_text(json.dumps({"tasks": [task]}))
        (self.home / "ros.yaml").write_text(json.dumps({"outputs": routes}))
        rclpy.init()
        self.addCleanup(rclpy.shutdown)
        node, short, items = rclpy.create_node("observer"), [], []
        node.create_subscription(PoseWithCovariance, "/short", short.append, 10)
        node.create_subscription(PoseWithCovariance, "/items", items.append, 10)
        self.start_daemon(self.home / "tasks.yaml")
        self.spawn(sys.executable, "ros/rtsched-ros", self.home / "ros.yaml", "--socket", self.home / "socket")
        self.eventually("messages", lambda: rclpy.spin_once(node, timeout_sec=0.1) or len(items) > 20)
        self.eventually("a warning", lambda: "zeros -> /short: covariance has a length of 36, and got 3" in self.log())
        self.assertEqual((short, list(items[0].covariance)), ([], [0] * 36))


def pin_to_the_last_cpu():
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


class FileTest(Case):
    def test_a_flaw_is_named_with_its_line(self):
        for good, bad, words in [
            ("linear.x, turn", "linear.q, turn", "Twist has no linear.q; at 'q' it has: x, y, z"),
            ("angular.z}", "angular}", "has the type geometry_msgs/Vector3"),
            ("child_frame_id: base_link", "'pose.covariance[36]': 1", "the items of pose.covariance are 0 to 35"),
            ("child_frame_id: base_link", "pose.covariance: [1, 2]", "has a length of 36, and got 2"),
            ("pose.pose.position.x: x", "pose.covariance: x.1", "is one item"),
            ("pose.pose.position.x: x", "pose.pose.position.x: x.y", "cannot be nested"),
            ("angular.z}", "'angular.z[0]'}", "is not an array"),
            ("msg/Twist", "msg/Twirl", "there is no message"),
            ("topic: /odom", "topic: /o dom", "is not a ROS name"),
            ("rate: 50Hz", "rate: 50", "is not a rate"),
            ("rate: 50Hz", "rte: 50Hz", "unknown key 'rte'"),
            ("rate: 50Hz", "output: again", "appears twice"),
            ("child_frame_id: base_link", "pose.covariance: 1", "does not fit"),
            ("node: rover", "node: ro-ver", "cannot name a node"),
        ]:
            text = ROUTES.read_text()
            with self.assertRaises(config.Flaw) as refusal:
                config.parse(text.replace(good, bad).encode())
            self.assertIn(words, str(refusal.exception))
            self.assertEqual(refusal.exception.line, text[: text.index(good)].count("\n") + 1, bad)

    def test_a_topic_has_one_type_and_a_service_one_alarm(self):
        text = ROUTES.read_text()
        twice = "alarms: [{service: /a, alarm: a}, {service: a, alarm: b}]"
        for bad, words in [(text.replace("topic: /odom", "topic: /cmd_vel"), "already a Twist"), (twice, "appears twice")]:
            self.assertRaisesRegex(config.Flaw, words, config.parse, bad.encode())

    def test_a_number_that_does_not_fit_is_not_wrapped(self):
        path, message = paths.Path(Odometry, "header.stamp.sec"), Odometry()
        path.write(message, -(2**31))
        self.assertRaises(OverflowError, path.write, message, 2**31)
        self.assertEqual(message.header.stamp.sec, -(2**31))

    def test_a_fraction_is_not_cut_off(self):
        for kind, value in [(Int8, 2.5), (UInt8, -0.9), (UInt8, math.nan), (Int8, math.inf), (Byte, 0.5), (Bool, 2.5)]:
            self.assertRaisesRegex(ValueError, f"in data, {value} is n", paths.Path(kind, "data").write, kind(), value)
        self.assertEqual(sent(Int8, "data", -2.0), -2)

    def test_bytes_are_numbers(self):
        self.assertEqual(sent(Byte, "data", 200), 200)
        self.assertEqual(sent(ByteMultiArray, "data", [0, 255]), [0, 255])
        self.assertEqual(sent(ByteMultiArray, "data[2]", 7), 7)
        self.assertRaises(OverflowError, sent, Byte, "data", 256)

    def test_bounds_are_kept(self):
        class Bounded:
            @staticmethod
            def get_fields_and_field_types():
                return {"names": "sequence<string<3>, 2>"}

            names = ()

        path, message = paths.Path(Bounded, "names"), Bounded()
        for value, words in [(["a"] * 3, "at most 2, and got 3"), (["\u00e9\u00e9"], "longer than 3 bytes"), (["\0"], "NUL")]:
            self.assertRaisesRegex(ValueError, words, path.write, message, value)
        self.assertRaisesRegex(ValueError, "are 0 to 1", paths.Path, Bounded, "names[2]")
        paths.Path(Bounded, "names[1]").write(message, "abc")
        self.assertEqual(message.names, ["", "abc"])

    def test_an_item_that_is_not_there_is_named(self):
        words = r"no data\[2\], since the length of data is 1"
        self.assertRaisesRegex(IndexError, words, paths.Path(Float64MultiArray, "data[2]").read, Float64MultiArray(data=[1.0]))
        self.assertRaisesRegex(IndexError, words, paths.Field("data.2").read, "arm", {"data": [1.0]})
        self.assertRaisesRegex(TypeError, "data is not an array", paths.Field("data.2").read, "arm", {"data": 1.0})

    def test_a_constant_is_read_by_the_type_of_its_field(self):
        def constant(kind, text):
            route = f"topic: /a, type: std_msgs/{kind}, output: a, fields: {{data: a}}, constants: {{data: {text}}}"
            return config.parse(f"outputs: [{{{route}}}]".encode()).outputs[0].constants[0][1]

        for text in "007", "1.10", "no", "null", "~", "0x10", "1_000", "2020-13-45", "=":
            self.assertEqual(constant("String", text), text)
        for kind, text, value in [
            ("Float64", "010", 10),
            ("Float32", "-.inf", -math.inf),
            ("Int16", "1e3", 1000),
            ("UInt16", "0x01FF", 511),
            ("UInt64", "18446744073709551615", 2**64 - 1),
            ("Bool", "'false'", False),
            ("Int8MultiArray", "[010, -1]", [10, -1]),
        ]:
            self.assertEqual(constant(kind, text), value)
        for kind, text, words in [
            ("Float64", "1_000", "not a number"),
            ("Float64", "1e999", "not finite"),
            ("Int8", "0xFF", "does not fit"),
            ("Int8", "2.5", "not a whole number"),
            ("Int64", "9007199254740993.0", "rounded"),
            ("Bool", "no", "neither true nor false"),
            ("String", "{a: b}", "nested"),
        ]:
            self.assertRaisesRegex(config.Flaw, words, constant, kind, text)


def sent(kind, text, value):
    """What a subscriber reads at a path where `value` was written."""
    path, message = paths.Path(kind, text), kind()
    path.write(message, value)
    return path.read(deserialize_message(serialize_message(message), kind))
