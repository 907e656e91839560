//! Writing and reading recordings. It serves `rtschedd` and `rtsched-ctl`, and may change; the format,
//! which `docs/recording.md` gives, is what stays.
//!
//! An [`Entry`] goes through a [`Queue`] to the `writer`'s thread, where the `recorder` makes messages of it
//! (`topics`, `value`), `container` makes MCAP of those, and `sink` puts that on the disk.

#![forbid(unsafe_code)]

mod container;
mod entry;
mod queue;
mod reader;
mod recorder;
mod sink;
mod topics;
mod value;
mod writer;

pub use entry::{Class, Content, Entry, Item, Kind, Manifest, Read, Source, Step, TaskFile};
pub use queue::Queue;
pub use reader::{Logged, Reader, Recording, Steps, Track};
pub use sink::Sink;
pub use writer::{Pace, Progress};

/// The version of the format.
const FORMAT: u32 = 1;
