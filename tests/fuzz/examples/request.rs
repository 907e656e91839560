//! Any line from a client is refused, or read as a request that survives being written out again. No
//! write takes a setpoint outside its limits.

#![no_main]

use std::sync::LazyLock;

use rtsched_core::signal::{Change, Setpoint};
use rtsched_protocol::{Request, SignalRequest};

static SETPOINT: LazyLock<Setpoint> = LazyLock::new(|| {
    let file = "{tasks: [{name: t, period: 1s, wcet: 1ms}], setpoints: [{name: s, \
        fields: {a: f64, b: [i16; 3], c: bool, d: f32, e: u64}, limits: {a: [-2, 2], b: [-5, 9], b.1: [0, 20]}}]}";
    rtsched_core::file::parse(file.as_bytes()).unwrap().setpoints.remove(0)
});

fn try_write(changes: &[Change]) {
    let Ok(value) = SETPOINT.changed(&SETPOINT.initial, changes) else { return };
    assert_eq!(SETPOINT.first_outside_limits(&value), None);
}

libfuzzer_sys::fuzz_target!(|line: &[u8]| {
    let request = Request::parse(line).ok();
    if let Some(plain) = Request::parse_plain(line) {
        assert_eq!(Some(plain), request, "the real-time parser disagrees");
    }
    if let Some(Ok(other)) = SignalRequest::parse(line) {
        assert_eq!(request, None, "both parsers take it");
        if let SignalRequest::Set { value, .. } = other {
            try_write(&Vec::from_iter(value.into_iter().map(|(path, value)| Change(path, value))));
        }
    }
    if let Some(request) = request {
        let written = serde_json::to_vec(&request).unwrap();
        assert_eq!(Request::parse(&written).ok(), Some(request));
    }
});
