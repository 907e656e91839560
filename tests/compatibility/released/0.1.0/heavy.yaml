tasks: [{name: hog, period: 1ms, wcet: 1ms}]
