//! The lines that the server writes. None allocates, if `line` has room.

use rtsched_protocol::ErrorCode;
use serde::Serialize;

/// Room for any of them.
pub const MAX_LINE: usize = 512;

/// An `ErrorReply` that borrows its message.
#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum Refusal<'a> {
    Error { code: ErrorCode, message: &'a str },
}

pub fn refusal(code: ErrorCode, message: &str) -> impl Serialize {
    Refusal::Error { code, message }
}

pub fn write(line: &mut Vec<u8>, reply: &impl Serialize) {
    serde_json::to_writer(&mut *line, reply).expect("a reply is plain data");
    line.push(b'\n');
}

#[cfg(test)]
mod tests {
    use rtsched_core::{Instant, Nanos};
    use rtsched_protocol::{ErrorReply, Failure, Outcome, Reason, Verdict};

    use super::*;

    #[test]
    fn the_longest_verdict_fits() {
        let (long, late) = (Nanos(u64::MAX), Instant(u64::MAX));
        let longest = Verdict {
            accepted: false,
            id: Some(u64::MAX),
            at_ns: late,
            residual_ns: long,
            finish_by_ns: Some(late),
            reason: Some(Reason::HandlerUnavailable),
            max_wcet_ns: Some(long),
            min_deadline_ns: Some(long),
            outcome: Some(Outcome::Cancelled),
            code: Some(i32::MIN),
            response_ns: Some(long),
            cpu: Some(usize::MAX),
        };
        let mut line = Vec::new();
        write(&mut line, &longest);
        assert!(line.len() <= MAX_LINE && line.ends_with(b"\n"));
        assert_eq!(serde_json::from_slice::<Verdict>(&line).unwrap(), longest);
    }

    #[test]
    fn a_refusal_reads_as_an_error_reply() {
        let (mut line, code, message) = (Vec::new(), ErrorCode::Stopping, "a \"quoted\" word");
        write(&mut line, &refusal(code, message));
        let error = Failure::new(code, message);
        assert_eq!(serde_json::from_slice::<ErrorReply>(&line).unwrap(), ErrorReply { error });
    }
}
