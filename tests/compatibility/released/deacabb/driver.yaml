clock-slew: 1%
setpoints: [{name: target, fields: {speed: f64}}]
x-driver: &driver {wcet: 5ms, library: ./libdriver.so, start-timeout: 1min}
tasks:
  - {<<: *driver, name: drive, period: 50ms, inputs: [target], output: {torque: f64}, params: {gains: {hip: [2, 3]}}}
alarms:
  - {<<: *driver, name: button, min-interval: 50ms, params: {device: button}}
  - {name: brake, wcet: 100us, deadline: 10s}
