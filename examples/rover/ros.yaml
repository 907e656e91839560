# The rover's routes for `rtsched-ros`: it follows /cmd_vel, publishes /odom, and brakes for /stop.
node: rover
setpoints:
  - topic: /cmd_vel
    type: geometry_msgs/msg/Twist
    setpoint: cmd_vel
    fields: {speed: linear.x, turn: angular.z}
outputs:
  - topic: /odom
    type: nav_msgs/msg/Odometry
    output: odometry
    rate: 50Hz
    constants: {header.frame_id: odom, child_frame_id: base_link}
    fields:
      pose.pose.position.x: x
      pose.pose.position.y: y
      pose.pose.orientation.z: half_sine
      pose.pose.orientation.w: half_cosine
      twist.twist.linear.x: speed
      twist.twist.angular.z: turn
alarms:
  - {service: /stop, alarm: stop}
