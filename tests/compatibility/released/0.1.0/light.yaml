tasks: [{name: tick, period: 50ms, wcet: 100us}]
alarms: [{name: brake, wcet: 100us, deadline: 10s}]
