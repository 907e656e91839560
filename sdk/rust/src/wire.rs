//! The protocol between the daemon and a `command` body, on a Unix stream socket.
//!
//! 1. The daemon sends a [`Hello`] as one line of JSON.
//! 2. The process runs its start hook and answers with a [`Ready`] as one line of JSON.
//! 3. For each step the daemon sends a [`StepHeader`], then an [`InputHeader`] and its bytes for
//!    each input, then the payload.
//! 4. The process answers with any number of [`RAISE`] and [`SHIFT`] replies and one [`DONE`], each a
//!    [`ReplyHeader`] and its bytes.
//! 5. End of file means stop. A process that lingers gets `SIGTERM`, and `SIGKILL` once its
//!    `stop-timeout` has passed.
//!
//! Headers are little-endian, without padding. `docs/writing-tasks.md` has the additions for shared
//! memory.

use std::collections::BTreeMap;
use std::os::fd::RawFd;

use serde::{Deserialize, Serialize};

use crate::mailbox::Wish;

/// The version of the protocol, as [`Hello::version`] states it.
pub const VERSION: u32 = 1;
/// Where the process finds its socket.
pub const FD: RawFd = 3;
/// The reply that ends a step. Its value is the step's code; its bytes are the whole output, or
/// none if the code is not 0.
pub const DONE: u32 = 0;
/// The reply that submits an alarm. Its value is the alarm's handle; its bytes are the payload.
pub const RAISE: u32 = 1;
/// The reply that says when the step began, in 8 bytes of `CLOCK_MONOTONIC`. It is for a daemon whose
/// greeting has `shared_memory`.
pub const BEGAN: u32 = 2;
/// The reply that shifts the time base. Its 8 bytes are signed nanoseconds.
pub const SHIFT: u32 = 3;

/// What the start hook is told.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    /// [`VERSION`].
    pub version: u32,
    /// The name of the task or alarm.
    pub name: String,
    /// 0 for an alarm.
    pub period_ns: u64,
    /// The most CPU time that a step may need.
    pub wcet_ns: u64,
    /// The parameters in the task file, as text. A list or map is given as JSON.
    pub params: BTreeMap<String, String>,
    /// Inputs, then delayed inputs, in the order that each step carries them.
    pub inputs: Vec<String>,
    /// Every alarm in the task file. An index here is that alarm's handle.
    pub alarms: Vec<String>,
}

/// What the start hook declared.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ready {
    /// The size of the output.
    pub output: usize,
    /// The size expected of each input that the body reads.
    pub inputs: BTreeMap<String, usize>,
    /// Why the start hook failed, if it did.
    pub error: Option<String>,
    /// The way out of that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub help: Option<String>,
    /// Asks for its steps in a [mailbox](crate::mailbox), and not on the socket.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mailbox: Option<Wish>,
    /// Asks for the inputs and the output that are larger than this in shared memory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shared_above: Option<usize>,
    /// Asks that the first step of a later process end with the output that was last delivered.
    pub resumes: bool,
    /// Those that `rtsched-ctl types` has left in its code, unless they are in its program's file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stamps: Option<Vec<String>>,
    /// For the daemon to warn of.
    pub unread: Unread,
}

/// Where a start hook and the task file's `params` have missed each other, by paths such as `gains.p`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Unread {
    /// What the file has, and the hook has not asked for.
    pub given: Vec<String>,
    /// What the hook has asked for, and the file lacks.
    pub wanted: Vec<String>,
}

impl Unread {
    /// No more of each are of use.
    pub const MOST: usize = 16;
}

/// Defines a header whose encoding is its fields in order, little-endian, without padding.
macro_rules! header {
    ($(#[$doc:meta])* $name:ident { $($(#[$field_doc:meta])* $field:ident: $type:ty,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct $name {
            $($(#[$field_doc])* pub $field: $type,)*
        }

        impl $name {
            /// The length of the encoding.
            pub const SIZE: usize = 0 $(+ size_of::<$type>())*;

            /// The encoding.
            pub fn to_bytes(&self) -> [u8; Self::SIZE] {
                let (mut bytes, mut at) = ([0; Self::SIZE], 0);
                $(put(&mut bytes, &mut at, &self.$field.to_le_bytes());)*
                bytes
            }

            /// The header that `bytes` encode.
            pub fn from_bytes(bytes: &[u8; Self::SIZE]) -> Self {
                let mut at = 0;
                Self { $($field: <$type>::from_le_bytes(take(bytes, &mut at)),)* }
            }
        }
    };
}

fn put(bytes: &mut [u8], at: &mut usize, field: &[u8]) {
    bytes[*at..][..field.len()].copy_from_slice(field);
    *at += field.len();
}

fn take<const N: usize>(bytes: &[u8], at: &mut usize) -> [u8; N] {
    let mut field = [0; N];
    field.copy_from_slice(&bytes[*at..][..N]);
    *at += N;
    field
}

header! {
    /// Begins a step. Instants count from the first release.
    StepHeader {
        /// The release divided by the period; for an alarm, its id.
        job: u64,
        /// For an alarm, its arrival.
        release_ns: u64,
        /// For an alarm, the finish that was promised.
        deadline_ns: u64,
        /// `CLOCK_MONOTONIC` at the first release, plus all shifts of the time base so far.
        epoch_ns: u64,
        /// The length of the payload.
        payload_size: u32,
        /// The length of all that follows: inputs with their headers, the payload, and any output that
        /// it [resumes](Ready::resumes) with.
        rest_size: u32,
    }
}

header! {
    /// Comes before the bytes of one input.
    InputHeader {
        /// The producer's job that wrote them, or -1.
        job: i64,
        /// Non-zero if they are not to be acted on.
        stale: u32,
        /// Their length.
        size: u32,
    }
}

header! {
    /// Comes before the bytes of one reply.
    ReplyHeader {
        /// [`DONE`], [`RAISE`], [`BEGAN`] or [`SHIFT`].
        kind: u32,
        /// The step's code, or the alarm's handle.
        value: i32,
        /// The length of the output, or of the payload.
        size: u32,
    }
}

header! {
    /// Comes with the descriptor of one producer's buffers.
    ShareHeader {
        /// The bytes to map.
        length: u64,
        /// The offset of the process's own output, if it is kept from step to step; else -1.
        kept_at: i64,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headers_are_little_endian_without_padding() {
        assert_eq!((StepHeader::SIZE, InputHeader::SIZE, ReplyHeader::SIZE), (40, 16, 12));
        let reply = ReplyHeader { kind: RAISE, value: -2, size: 0x0304 };
        let bytes = [1, 0, 0, 0, 0xfe, 0xff, 0xff, 0xff, 4, 3, 0, 0];
        assert_eq!(reply.to_bytes(), bytes);
        assert_eq!(ReplyHeader::from_bytes(&bytes), reply);
    }

    #[test]
    fn an_empty_object_is_a_ready_with_no_declarations() {
        assert_eq!(serde_json::from_str::<Ready>("{}").unwrap(), Ready::default());
    }
}
