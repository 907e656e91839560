# An inverted pendulum on a cart. Run it with `scripts/demo pendulum`.
#
#                              target (a setpoint)
#                               v
#   plant --> estimator --> controller ..> tilt (an alarm)
#     ^           |             |
#     |           +--> monitor  |
#     +-------- delayed --------+
#
# No alarm feeds the loop, so while deadlines are met the trajectory is the same to the last bit,
# whatever alarms arrive. Set PENDULUM_TRAJECTORY to a file name to have the plant write it there.
#
# Lengths are in metres to the right, angles in radians from upright, and the force in newtons.
# signals.h and signals.rs are what `rtsched-ctl types` prints for this file.
setpoints:
  - name: target
    fields: {position: f64}
    limits: {position: [-0.4, 0.4]}
tasks:
  - name: plant
    period: 5ms
    wcet: 200us
    delayed-inputs: [controller]
    output: {time: f64, position: f64, angle: f64}
    library: ./libplant.so
  - name: estimator
    period: 10ms
    wcet: 200us
    inputs: [plant]
    output: {position: f64, speed: f64, angle: f64, spin: f64}
    library: ./libestimator.so
  - name: controller
    period: 20ms
    wcet: 1ms
    inputs: [estimator, target]
    output: {force: f64}
    command: [./controller]
    params:
      tilt-degrees: 2
      # These put the poles of the linearised loop at -2, -2, -3 and -3 per second.
      gains: {position: 3.67, speed: 6.12, angle: 51.5, spin: 16.1}
  - name: monitor
    period: 500ms
    wcet: 20ms
    inputs: [estimator]
    command: [python3, monitor.py]
alarms:
  - name: tilt
    wcet: 200us
    library: ./liblogbook.so
