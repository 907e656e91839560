cpu: 3
margin: 500µs
job-overhead: 50 us
headroom: 2.5%
kernel-budget: 95%
threads: per-set
wake-ahead: 50us
tasks:
  - &imu {name: imu, rate: 1kHz, wcet: 100us, library: ./libimu.so}
  - <<: *imu
    name: "gyro"
  - name: control
    period: 2ms
    wcet: 0.3ms
    inputs: [imu, gyro]
    delayed-inputs: [motor]
    command: [./control, --gain, "2"]
    params: {gain: 2.5, mode: fast}
  - name: motor # burns its wcet
    period: 2ms
    wcet: 100000ns
    inputs: [control]
    on-overrun: catch-up
alarms:
  - {name: overcurrent, wcet: 300us, deadline: 2ms, library: ./libbrake.so}
