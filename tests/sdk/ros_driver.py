"""A ROS 2 node that drives the rover in a circle until it is killed."""

import rclpy
from geometry_msgs.msg import Twist, Vector3

rclpy.init()
node = rclpy.create_node("driver")
commands = node.create_publisher(Twist, "/cmd_vel", 10)
node.create_timer(0.05, lambda: commands.publish(Twist(linear=Vector3(x=0.5), angular=Vector3(z=0.4))))
rclpy.spin(node)
