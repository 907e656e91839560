tasks: [{name: count, period: 50ms, wcet: 10ms, delayed-inputs: [count], command: [python3, layouts.py], start-timeout: 1min}]
