# An inverted pendulum on a cart. Run it with `scripts/demo pendulum`.
#
#   plant --> estimator --> controller ..> tilt (an alarm)
#     ^           |             |
#     |           +--> monitor  |
#     +-------- delayed --------+
#
# No alarm feeds the loop, so while deadlines are met the trajectory is the same to the last bit,
# whatever alarms arrive. Set PENDULUM_TRAJECTORY to a file name to have the plant write it there.
tasks:
  - name: plant
    period: 5ms
    wcet: 200us
    delayed-inputs: [controller]
    library: ./libplant.so
  - name: estimator
    period: 10ms
    wcet: 200us
    inputs: [plant]
    library: ./libestimator.so
  - name: controller
    period: 20ms
    wcet: 1ms
    inputs: [estimator]
    command: [./controller]
    params: {tilt-degrees: 2}
  - name: monitor
    period: 500ms
    wcet: 20ms
    inputs: [estimator]
    command: [python3, monitor.py]
alarms:
  - name: tilt
    wcet: 200us
    library: ./liblogbook.so
