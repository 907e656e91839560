//! The memory that outputs take, and handing it to a command that maps it.

use std::io::{self, IoSlice, Read};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use nix::poll::PollFlags;
use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use rtsched_core::{Diagnostic, Nanos};
use rtsched_edges::{Channel, Ports};
use rtsched_sdk::wire::ShareHeader;

use super::process::{Process, Wake};
use crate::error::Error;
use crate::rt::body::{Way, Ways};
use crate::sys;

/// One producer's buffers, as one command gets them.
pub(super) struct Mapping {
    channel: Arc<Channel>,
    is_own: bool,
    /// Where its own output is, if that is always in one place.
    kept_at: Option<usize>,
}

/// Those of its inputs, and then of its output.
pub(super) fn shares(ports: &Ports, ways: &Ways) -> Vec<Mapping> {
    let inputs = ports.readers.iter().map(|reader| Mapping {
        channel: Arc::clone(&reader.channel),
        is_own: false,
        kept_at: None,
    });
    let output = Mapping {
        channel: Arc::clone(&ports.channel),
        is_own: true,
        kept_at: ports.keeps_output.then(|| ports.output_offset()),
    };
    let all = inputs.zip(&ways.inputs).chain([(output, &ways.output)]);
    all.filter(|&(_, &way)| way == Way::Shared).map(|(share, _)| share).collect()
}

/// Sends each share, and waits up to `limit` for word that all are mapped.
pub(super) fn offer(
    process: &mut Process,
    shares: &[Mapping],
    limit: Nanos,
) -> Result<(), Diagnostic> {
    let deadline = sys::monotonic() + limit;
    for share in shares {
        send(process, share)
            .map_err(|error| Diagnostic::new(format!("cannot be given shared memory: {error}")))?;
        let has_answered = process.wait(Some(PollFlags::POLLIN), None, deadline) == Wake::Socket;
        if !has_answered || process.socket.read_exact(&mut [0]).is_err() {
            return Err(Diagnostic::new("did not map its shared memory")
                .help("with `shared_above`, a command must answer each descriptor with one byte"));
        }
    }
    Ok(())
}

fn send(process: &Process, &Mapping { ref channel, is_own, kept_at }: &Mapping) -> io::Result<()> {
    let file = channel.memory.open(is_own)?;
    let kept_at = kept_at.map_or(-1, |offset| offset as i64);
    let header = ShareHeader { length: channel.memory.length() as u64, kept_at }.to_bytes();
    let rights = [ControlMessage::ScmRights(&[file.as_raw_fd()])];
    sendmsg::<()>(
        process.socket.as_raw_fd(),
        &[IoSlice::new(&header)],
        &rights,
        MsgFlags::MSG_NOSIGNAL,
        None,
    )?;
    Ok(())
}

/// Refuses outputs of so many `bytes` if the kernel would have to kill something to find them.
pub fn check_memory(bytes: usize) -> Result<(), Error> {
    let Some(available) = sys::memory::available().filter(|&available| bytes > available) else {
        return Ok(());
    };
    Err(Error::Host(format!(
        "the outputs' buffers need {} MiB, and only {} MiB of memory is free\n  help: make the outputs \
         smaller, or give their readers fewer different periods",
        bytes.div_ceil(1 << 20),
        available >> 20
    )))
}
