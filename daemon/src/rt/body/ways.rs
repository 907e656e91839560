//! How the data of a body that has a process of its own gets there and back.

use rtsched_sdk::mailbox::MAPPED_ABOVE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    /// Through its socket or its mailbox.
    Copied,
    /// The process maps the producer's buffers, and is told only where the data is.
    Shared,
    /// The process does not read it.
    Unwanted,
}

#[derive(Clone, Debug)]
pub struct Ways {
    pub inputs: Vec<Way>,
    pub output: Way,
    /// Whether a later process takes the last output back, with its first step.
    pub resumes: bool,
}

impl Ways {
    /// For a process with a mailbox. An output that is kept from step to step must be copied anyway. It is
    /// copied out of the process's reach, so that no wild write can spoil what has been delivered.
    pub fn of_host(inputs: &[usize], output: usize, keeps_output: bool) -> Self {
        let way = |&size: &usize| if size > MAPPED_ABOVE { Way::Shared } else { Way::Copied };
        let output = if keeps_output { Way::Copied } else { way(&output) };
        Self { inputs: inputs.iter().map(way).collect(), output, resumes: keeps_output }
    }
}
