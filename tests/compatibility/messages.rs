//! The released messages that a healthy daemon cannot be made to send on cue.

use rtsched_protocol::{ErrorCode, Event, MissCause, Outcome, QueuedAlarm, Reason};
use rtsched_sdk::wire::{self, Hello, InputHeader, Ready, ReplyHeader, ShareHeader, StepHeader};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::compatibility::sample::{Likeness, compare};
use crate::compatibility::site::{RELEASES, Site};

fn assert_survives<T: Serialize + DeserializeOwned>(sample: Value) {
    let message: T = serde_json::from_value(sample.clone()).unwrap();
    compare(&json!(message), &sample, Likeness::Values, &sample.to_string()).unwrap();
}

fn assert_words_survive<T: Serialize + DeserializeOwned>(words: &str) {
    words.split(' ').for_each(|word| assert_survives::<T>(json!(word)));
}

#[test]
fn every_released_event_is_read_and_written_as_it_was() {
    for line in RELEASES.map(|release| Site::new(release).read("events.jsonl")).concat().lines() {
        assert_survives::<Event>(serde_json::from_str(line).unwrap());
    }
}

#[test]
fn reasons_outcomes_causes_and_codes_keep_their_spelling() {
    assert_words_survive::<Reason>("residual-time deadline kernel-budget queue-full");
    assert_words_survive::<Reason>("handler-unavailable too-soon");
    assert_words_survive::<Outcome>("completed failed overrun crashed cancelled");
    assert_words_survive::<MissCause>("overrun late-producer late-wakeup");
    assert_words_survive::<ErrorCode>("bad-request unknown-op unknown-alarm line-too-long");
    assert_words_survive::<ErrorCode>("too-many-connections no-miss stopping");
}

#[test]
fn a_waiting_alarm_keeps_its_fields() {
    assert_survives::<QueuedAlarm>(
        json!({"id": 1, "name": "a", "remaining_ns": 2, "finish_by_ns": 3, "on_top": true}),
    );
}

#[test]
fn the_greetings_of_a_command_keep_their_fields() {
    assert_survives::<Hello>(json!({
        "version": 1, "name": "a", "period_ns": 2, "wcet_ns": 1, "params": {"gain": "0.10"},
        "inputs": ["b"], "alarms": ["c"],
    }));
    assert_survives::<Ready>(json!({"output": 8, "inputs": {"b": 4}, "error": "why"}));
    assert_survives::<Ready>(json!({"shared_above": 4096}));
}

#[test]
fn a_command_still_gets_and_sends_the_released_bytes() {
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let (job, release_ns, deadline_ns, epoch_ns) = (1, 2, 3, 4);
    let step = StepHeader { job, release_ns, deadline_ns, epoch_ns, payload_size: 5, rest_size: 6 };
    assert_eq!(step.to_bytes()[..], words(&[1, 0, 2, 0, 3, 0, 4, 0, 5, 6]));
    assert_eq!(InputHeader { job: 1, stale: 2, size: 3 }.to_bytes()[..], words(&[1, 0, 2, 3]));
    assert_eq!(ReplyHeader { kind: 1, value: 2, size: 3 }.to_bytes()[..], words(&[1, 2, 3]));
    assert_eq!((wire::VERSION, wire::FD, wire::DONE, wire::RAISE), (1_u32, 3_i32, 0_u32, 1_u32));
    assert_eq!((wire::BEGAN, wire::SHIFT), (2, 3));
    assert_eq!(ShareHeader { length: 1, kept_at: 2 }.to_bytes()[..], words(&[1, 0, 2, 0]));
}
