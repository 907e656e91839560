cpus: [0, 1]
tasks:
  - {name: servo, period: 20ms, wcet: 100us, cpu: 0}
  - {name: planner, period: 40ms, wcet: 100us, cpu: 1, delayed-inputs: [servo]}
alarms: [{name: park, wcet: 100us, deadline: 10s, cpu: 1}]
