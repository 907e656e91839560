//! The real daemon on this machine, on ordinary threads. These tests assert order and logic, never
//! timing, and need no rights. What needs SCHED_FIFO or a steady clock is in `tests/lab`.

mod alarms;
mod bodies;
mod builds;
mod clients;
mod commands;
mod cores;
mod devices;
mod frames;
mod freshness;
mod hooks;
mod isolate;
mod libraries;
mod lifecycle;
mod outputs;
mod recording;
mod remarks;
mod replay;
mod sets;
mod signals;
mod streams;
mod triggers;
mod verdicts;

/// A set that leaves the core nearly idle, so that tests can run side by side.
const LIGHT: &str = "tasks: [{name: tick, period: 20ms, wcet: 50us}]";
