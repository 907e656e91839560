# A rover with two wheels, whose drive is on a CAN bus. Run it with `scripts/demo rover`.
#
#              odometry    cmd_vel (a setpoint)
#              ^             v
#   drive ==> bus --> controller          stop button ==> stop (a reserved alarm)
#     ^       |^           |                                |
#     +=======++- delayed -+                                +==> drive
#
# `bus` is first in its period and punctual, and sends what the controller worked out in the period
# before. So a command leaves at a fixed instant, and `bus` shifts that to the middle of the drive's cycle.
#
# The parameter `bus` names a CAN interface or, if it has a slash, the socket of the simulated drive.
# signals.h is what `rtsched-ctl types` prints for this file, and ros.yaml joins the rover to ROS 2.
clock-slew: 0.5%
wake-ahead: 150us
setpoints:
  - name: cmd_vel
    fields: {speed: f64, turn: f64} # m/s, and rad/s to the left
    limits: {speed: [-1, 1], turn: [-2, 2]}
    expires: 500ms # The rover stops when its driver falls silent.
tasks:
  - name: bus
    period: 4ms
    wcet: 250us
    deadline: 2ms
    punctual: true
    delayed-inputs: [controller]
    # The drive's frame: mm/s, and how long before its cycle the command came.
    output: {speed: [i16; 2], lead_us: i16, is_braked: i16}
    library: ./libbus.so
    params: {bus: vcan0}
  - name: controller
    period: 4ms
    wcet: 100us
    inputs: [bus, cmd_vel]
    output: {effort: [i16; 2]} # thousandths of the full voltage
    library: ./libcontroller.so
  - name: odometry
    period: 4ms
    wcet: 100us
    inputs: [bus]
    # The last two are of half the heading, as a quaternion has them.
    output: {x: f64, y: f64, heading: f64, speed: f64, turn: f64, half_sine: f64, half_cosine: f64}
    library: ./libodometry.so
alarms:
  - name: stop
    wcet: 250us
    min-interval: 10ms
    deadline: 1ms
    library: ./libstop.so
    params: {bus: vcan0}
