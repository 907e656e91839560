import os
import sys
import time
from pathlib import Path

import rclpy
from fixture import BODIES, Case
from nav_msgs.msg import Odometry
from rtsched_ros import config, paths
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


def pin_to_the_last_cpu():
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


class FileTest(Case):
    def test_a_flaw_is_named_with_its_line(self):
        for good, bad, words in [
            ("linear.x, turn", "linear.q, turn", "Twist has no linear.q; at 'q' it has: x, y, z"),
            ("angular.z}", "angular}", "is a geometry_msgs/Vector3"),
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
