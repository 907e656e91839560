cpus: [2, 3]
machine: board.yaml
margin: 0.3 ms
job-overhead: 20µs
call-overhead: 2000ns
command-overhead: 5e-5s
copy-overhead: 200US
headroom: 2.5 %
kernel-budget: 95%
threads: per-set
spare-threads: 2
idle-latency: off
wake-ahead: 50us
clock-slew: 0.1%
x-joint: &joint {rate: 0.1 kHz, wcet: 150us, library: ./libjoint.so}
setpoints:
  - name: target
    fields: {speed: f64, enabled: bool, gains: [f32; 2]}
    initial: {speed: 0.5}
    limits: {speed: [-2, 2], gains: [0, .inf]}
    expires: 100ms
tasks:
  - {<<: *joint, name: arm/joint_1.pid, cpu: 3, deadline: 5ms, punctual: true, on-overrun: stop, stack: 512KiB}
  - <<: *joint
    name: 모터
    inputs: [arm/joint_1.pid, target]
    delayed-inputs: [planner]
    output: {a: i8, b: i16, c: i32, d: i64, e: u8, f: u16, g: u32, h: u64}
    keep-output: false
    on-overrun: skip
    params: {joints: [hip, knee], gains: {hip: {p: 100}}}
  - {name: planner, period: 1s, wcet: 15ms, cpu: 2, command: [./plan], stack: 8 MB, start-timeout: 1min, stop-timeout: 1h}
alarms:
  - {name: brake, wcet: 50us, deadline: 2ms, min-interval: 10ms, cpu: 3, library: ./libbrake.so, stack: 1MiB}
  - {name: park, wcet: 1ms, command: [./park], params: {speed: 1}, start-timeout: 9s, stop-timeout: 9s}
