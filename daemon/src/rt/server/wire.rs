//! The lines that the server writes. Neither allocates, if `line` has room.

use rtsched_protocol::{ErrorCode, Located, Verdict};
use serde::Serialize;

/// Room for any of them.
pub const MAX_LINE: usize = 512;

/// What serde would write, in a fifth of the time: it looks for something to escape in every key.
pub fn verdict(line: &mut Vec<u8>, verdict: &Located<Verdict>) {
    let Verdict {
        accepted,
        id,
        at_ns,
        residual_ns,
        finish_by_ns,
        reason,
        max_wcet_ns,
        min_deadline_ns,
        outcome,
        code,
        response_ns,
    } = verdict.item;
    field(line, "{\"accepted\":", accepted);
    field(line, ",\"id\":", id);
    field(line, ",\"at_ns\":", at_ns);
    field(line, ",\"residual_ns\":", residual_ns);
    field(line, ",\"finish_by_ns\":", finish_by_ns);
    field(line, ",\"reason\":", reason);
    field(line, ",\"max_wcet_ns\":", max_wcet_ns);
    field(line, ",\"min_deadline_ns\":", min_deadline_ns);
    field(line, ",\"outcome\":", outcome);
    field(line, ",\"code\":", code);
    field(line, ",\"response_ns\":", response_ns);
    verdict.cpu.into_iter().for_each(|cpu| field(line, ",\"cpu\":", cpu));
    line.extend_from_slice(b"}\n");
}

pub fn refusal(line: &mut Vec<u8>, code: ErrorCode, message: &str) {
    field(line, "{\"error\":{\"code\":", code);
    field(line, ",\"message\":", message);
    line.extend_from_slice(b"}}\n");
}

#[inline]
fn field(line: &mut Vec<u8>, key: &str, value: impl Serialize) {
    line.extend_from_slice(key.as_bytes());
    serde_json::to_writer(line, &value).expect("a field is plain data");
}

#[cfg(test)]
mod tests {
    use rtsched_core::{Instant, Nanos};
    use rtsched_protocol::{ErrorReply, Failure, Outcome, Reason};

    use super::*;

    fn assert_same(message: impl Serialize, write: impl FnOnce(&mut Vec<u8>)) {
        let mut line = Vec::new();
        write(&mut line);
        assert!(line.len() <= MAX_LINE);
        assert_eq!(String::from_utf8(line), Ok(serde_json::to_string(&message).unwrap() + "\n"));
    }

    #[test]
    fn each_line_is_what_serde_writes_and_the_longest_fits() {
        let long = |less: u64| Nanos(u64::MAX - less);
        let longest = Verdict {
            accepted: false,
            id: Some(u64::MAX),
            at_ns: Instant(long(1).0),
            residual_ns: long(2),
            finish_by_ns: Some(Instant(long(3).0)),
            reason: Some(Reason::HandlerUnavailable),
            max_wcet_ns: Some(long(4)),
            min_deadline_ns: Some(long(5)),
            outcome: Some(Outcome::Cancelled),
            code: Some(i32::MIN),
            response_ns: Some(long(6)),
        };
        let shortest = Verdict { accepted: true, ..Verdict::default() };
        for each in [Located { item: longest, cpu: Some(usize::MAX) }, shortest.into()] {
            assert_same(each, |line| verdict(line, &each));
        }
        let (code, message) = (ErrorCode::Stopping, "a \"quoted\" word");
        let error = Failure::new(code, message);
        assert_same(ErrorReply { error }, |line| refusal(line, code, message));
    }
}
