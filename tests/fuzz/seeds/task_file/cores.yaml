cpus: [3, 1, 2]
tasks:
  - {name: imu, period: 1ms, wcet: 100us, cpu: 3}
  - {name: servo, period: 2ms, wcet: 600us, deadline: 1500us, inputs: [imu], delayed-inputs: [plan]}
  - {name: camera, period: 20ms, wcet: 7ms}
  - {name: plan, period: 40ms, wcet: 12ms, inputs: [camera], delayed-inputs: [imu]}
  - {name: log, period: 10ms, wcet: 1ms, punctual: true}
alarms:
  - {name: estop, wcet: 50us, min-interval: 10ms, deadline: 500us, cpu: 1}
  - {name: bump, wcet: 100us, min-interval: 5ms}
  - {name: snapshot, wcet: 2ms}
