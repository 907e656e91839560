version: 1
measured: on a test bench
margin: 200us
job-overhead: 10us
call-overhead: 1us
command-overhead: 30us
copy-overhead: 100us
headroom: 3%
kernel-budget: 100%
wake-ahead: 20us
