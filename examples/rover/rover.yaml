# A rover with two wheels, whose drive is on a CAN bus. Run it with `scripts/demo rover`.
#
#   drive ==> bus --> controller          stop button ==> stop (a reserved alarm)
#     ^       |^           |                                |
#     +=======++- delayed -+                                +==> drive
#
# `bus` is first in its period and punctual, and sends what the controller worked out in the period
# before. So a command leaves at a fixed instant, and `bus` shifts that to the middle of the drive's cycle.
#
# The parameter `bus` names a CAN interface or, if it has a slash, the socket of the simulated drive.
clock-slew: 0.5%
wake-ahead: 150us
tasks:
  - name: bus
    period: 4ms
    wcet: 250us
    deadline: 2ms
    punctual: true
    delayed-inputs: [controller]
    library: ./libbus.so
    params: {bus: vcan0}
  - name: controller
    period: 4ms
    wcet: 100us
    inputs: [bus]
    library: ./libcontroller.so
alarms:
  - name: stop
    wcet: 250us
    min-interval: 10ms
    deadline: 1ms
    library: ./libstop.so
    params: {bus: vcan0}
