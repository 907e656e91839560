//! Reading requests: good ones, bad ones, and seeded mutations of both.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rtsched_core::Nanos;
use rtsched_protocol::{ErrorCode, MAX_PAYLOAD, Request, Submit, Text};

const GOOD: &[&str] = &[
    r#"{"op": "submit", "name": "overcurrent", "data": "µ", "wait": true}"#,
    r#"{"op": "submit", "wcet_ns": 5000000, "deadline_ns": 20000000}"#,
    r#"{"deadline_ns":null,"wcet_ns":1,"op":"submit"}"#,
    r#"{"op": "submit", "name": "\u00b5", "data": "{\"a\": \"\\\n\"}"}"#,
    r#"{"op": "trace", "duration_ns": 1000}"#,
    "{\"op\": \"status\"}\r",
];

#[test]
fn both_readers_take_plain_requests() {
    for line in GOOD {
        let request = Request::parse(line.as_bytes()).unwrap();
        assert_eq!(Request::parse_plain(line.as_bytes()), Some(request));
    }
}

#[test]
fn a_request_with_escapes_survives_the_round_trip() {
    let (data, wcet_ns) = (Text::new("\"a\"\n\u{1b}"), Some(Nanos(1)));
    let request =
        Request::Submit { alarm: Submit { data, wcet_ns, ..Submit::default() }, until_ns: wcet_ns };
    assert_eq!(Request::parse(&serde_json::to_vec(&request).unwrap()), Ok(request));
}

#[test]
fn a_bad_request_is_told_its_flaw() {
    let long = format!(r#"{{"op":"submit","name":"a","data":"{}"}}"#, "x".repeat(MAX_PAYLOAD + 1));
    for (line, code, hint) in [
        ("[\"status\"]", ErrorCode::BadRequest, "JSON object"),
        (r#"{"op":"reboot"}"#, ErrorCode::UnknownOp, "submit"),
        (r#"{"op":"submit"}"#, ErrorCode::BadRequest, "either"),
        (r#"{"op":"submit","wcet_ns":0}"#, ErrorCode::BadRequest, "wcet_ns"),
        (r#"{"op":"submit","wcet_ns":-1}"#, ErrorCode::BadRequest, "-1"),
        (r#"{"op":"submit","wcet_ns":18446744073709551615}"#, ErrorCode::BadRequest, "wcet_ns"),
        (r#"{"op":"submit","wcet_ns":1,"deadline":5}"#, ErrorCode::BadRequest, "deadline_ns"),
        (&long, ErrorCode::BadRequest, "1024"),
    ] {
        let failure = Request::parse(line.as_bytes()).unwrap_err();
        assert!(failure.code == code && failure.message.contains(hint), "{line}: {failure:?}");
        assert_eq!(Request::parse_plain(line.as_bytes()), None);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 30_000, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn the_plain_reader_never_disagrees_with_the_full_one(
        line in prop::sample::select(GOOD),
        edits in prop::collection::vec(
            (any::<prop::sample::Index>(), 0..3_usize, prop::sample::select(&b"{}[],:\"\\ 019-+.enul\x0c\xff"[..])),
            1..4,
        ),
    ) {
        let mut line = line.as_bytes().to_vec();
        for (place, length, byte) in edits {
            let start = place.index(line.len());
            line.splice(start..line.len().min(start + length), [byte]);
        }
        let full = Request::parse(&line);
        if let Some(plain) = Request::parse_plain(&line) {
            prop_assert_eq!(Ok(plain), full, "{}", String::from_utf8_lossy(&line));
        }
    }
}
