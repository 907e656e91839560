machine: board.yaml
idle-latency: 20us
tasks: [{name: tick, period: 50ms, wcet: 100us}]
