tasks:
  - name: count
    period: 50ms
    wcet: 5ms
    delayed-inputs: [count]
    library: ./libbody.so
    params: {gain: 0.10}
alarms: [{name: brake, wcet: 5ms, deadline: 10s, library: ./libbody.so}]
