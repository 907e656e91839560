clock-slew: 0.1%
setpoints:
  - {name: target, fields: {speed: f64, joints: [i32; 2]}, initial: {speed: 0.5}, limits: {speed: [-2, 2]}, expires: 1h}
tasks: [{name: servo, period: 20ms, wcet: 100us, inputs: [target], output: {torque: f64, ok: bool}}]
alarms:
  - {name: brake, wcet: 100us, min-interval: 20ms}
  - {name: park, wcet: 100us, deadline: 10s}
