cpu: 3
margin: 500µs
job-overhead: 50 us
headroom: 2.5%
kernel-budget: 95%
threads: per-set
wake-ahead: 50us
setpoints:
  - name: target
    fields: {speed: f64, joints: [i16; 2], on: bool}
    initial: {speed: 0.5, joints: [1, 2]}
    limits: {speed: [-2, .inf]}
    expires: 100ms
tasks:
  - &imu {name: imu, rate: 1kHz, wcet: 100us, library: ./libimu.so}
  - <<: *imu
    name: "gyro"
  - name: control
    period: 2ms
    wcet: 0.3ms
    inputs: [imu, target, gyro]
    output: {torque: [f32; 6], ok: bool}
    delayed-inputs: [motor]
    command: [./control, --gain, "2"]
    params: {gain: 2.5, mode: fast, joints: [hip, {knee: 1}]}
    stack: 1MiB
    start-timeout: 30s
    stop-timeout: 2s
  - name: motor # burns its wcet
    period: 2ms
    wcet: 100000ns
    inputs: [control]
    on-overrun: catch-up
  - {name: third, rate: 333.33Hz, wcet: 10us, inputs: [imu]}
alarms:
  - {name: overcurrent, wcet: 300us, deadline: 2ms, library: ./libbrake.so}
