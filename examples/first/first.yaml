tasks:
  - {name: count, period: 100ms, wcet: 1ms, library: ./libcount.so}
  - {name: square, period: 100ms, wcet: 1ms, library: ./libsquare.so, inputs: [count]}
  - {name: show, period: 500ms, wcet: 10ms, command: [python3, show.py], inputs: [square]}
