//! Any line from a client is refused, or read as a request that survives being written out again.

#![no_main]

use rtsched_protocol::Request;

libfuzzer_sys::fuzz_target!(|line: &[u8]| {
    let request = Request::parse(line).ok();
    if let Some(plain) = Request::parse_plain(line) {
        assert_eq!(Some(plain), request, "the real-time parser disagrees");
    }
    if let Some(request) = request {
        let written = serde_json::to_vec(&request).unwrap();
        assert_eq!(Request::parse(&written).ok(), Some(request));
    }
});
