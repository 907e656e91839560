//! How long everything takes on a simulated core. These are about the times of the lab with one CPU.

use rtsched_core::{Nanos, Share};

/// Each trial takes one of these shares of them. With the greatest, a dispatch and a check each take
/// just what the default `job-overhead` allows.
pub const SCALES: [Share; 4] =
    [Share::percent(15), Share::percent(50), Share::percent(80), Share::percent(80)];

pub const SWITCH: Nanos = Nanos(6_000);
/// A timer's interrupt.
pub const TIMER: Nanos = Nanos(8_000);
/// The system call that goes to sleep.
pub const BLOCK: Nanos = Nanos(6_000);
pub const WAKE: Nanos = Nanos(8_000);
/// What either takes more if its word is shared with another process.
pub const SHARED_WORD: Nanos = Nanos(2_000);
pub const YIELD: Nanos = Nanos(3_000);
/// What a process with a mailbox does around a step, with its signals.
pub const HOSTING: Nanos = Nanos(4_000);
/// A waking through an eventfd, and a look at some descriptors.
pub const POST: Nanos = Nanos(10_000);
pub const POLL: Nanos = Nanos(5_000);
pub const SET_PRIORITY: Nanos = Nanos(9_000);
pub const READ_CLOCK: Nanos = Nanos(200);
pub const READ_CPU_CLOCK: Nanos = Nanos(2_000);
/// The system call that waits for a lock, and the one that hands it over.
pub const CONTENTION: Nanos = Nanos(8_000);

/// What is done under the executive's lock, for all and for each set and reserved alarm.
pub const REVIEW: Nanos = Nanos(10_000);
pub const REVIEW_A_SET: Nanos = Nanos(400);
/// What is done under any other.
pub const BRIEF_LOCK: Nanos = Nanos(1_000);
/// A decision that looks nowhere ahead, and what the whole effort adds.
pub const DECISION: Nanos = Nanos(20_000);
pub const EFFORT: Nanos = Nanos(45_000);
/// The server reads a request, or writes a reply.
pub const MESSAGE: Nanos = Nanos(45_000);
/// One end of a command's frame, and each KiB of it.
pub const FRAME: Nanos = Nanos(16_000);
pub const FRAME_A_KIB: Nanos = Nanos(8_000);

/// How long the ordinary policy runs one thread before the next.
pub const SLICE: Nanos = Nanos::millis(3);
