//! The memory that outputs take, and handing it to a process that maps it.

use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use nix::poll::PollFlags;
use rtsched_core::{Diagnostic, Nanos};
use rtsched_edges::{Channel, Ports, Region};
use rtsched_sdk::host;
use rtsched_sdk::mailbox::{Terms, Turn};
use rtsched_sdk::wire::ShareHeader;

use super::process::{Process, Wake};
use crate::error::Error;
use crate::rt::body::{Post, Way, Ways};
use crate::service::json::line;
use crate::sys;

/// All that each process of one body maps.
pub(super) struct Shares {
    pub post: Option<Arc<Post>>,
    /// Those of its inputs, and then of its output.
    mappings: Vec<Mapping>,
}

/// One producer's buffers.
struct Mapping {
    channel: Arc<Channel>,
    is_own: bool,
    /// Where its own output is, if that is always in one place.
    kept_at: Option<usize>,
}

impl Shares {
    pub fn new(ports: &Ports, ways: &Ways, has_mailbox: bool) -> io::Result<Self> {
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
        let mappings = all.filter(|&(_, &way)| way == Way::Shared).map(|it| it.0).collect();
        Ok(Self { post: has_mailbox.then(|| Post::new(ports, ways)).transpose()?, mappings })
    }

    /// Sends each, and waits up to `limit` for word that all are mapped. A process with a mailbox is told
    /// its first `turn` and its `cpu`, and may send its trigger.
    pub fn offer(
        &self,
        process: &mut Process,
        (turn, cpu): (Turn, Option<usize>),
        limit: Nanos,
    ) -> Result<Option<OwnedFd>, Diagnostic> {
        let deadline = sys::monotonic() + limit;
        let confirm = |process: &mut Process, sent: io::Result<()>| {
            sent.map_err(|error| {
                Diagnostic::new(format!("cannot be given shared memory: {error}"))
            })?;
            let has_answered =
                process.wait(Some(PollFlags::POLLIN), None, deadline) == Wake::Socket;
            let answer = has_answered.then(|| host::receive(&process.socket, &mut [0]).ok());
            answer.flatten().ok_or_else(|| {
                Diagnostic::new("did not map its shared memory").help(
                    "with `shared_above`, a command must answer each descriptor with one byte",
                )
            })
        };
        if let Some(post) = &self.post {
            let told =
                process.socket.write_all(&line(&Terms { turn, cpu, edges: post.edges.clone() }));
            confirm(process, told)?;
        }
        let of_post = self.post.iter().map(|post| (&post.memory, true, None));
        let of_edges = self.mappings.iter().map(|it| (&it.channel.memory, it.is_own, it.kept_at));
        for share in of_post.chain(of_edges) {
            confirm(process, send(process, share))?;
        }
        if self.post.is_some() { confirm(process, Ok(())) } else { Ok(None) }
    }
}

fn send(
    process: &Process,
    (memory, is_own, kept_at): (&Region, bool, Option<usize>),
) -> io::Result<()> {
    let kept_at = kept_at.map_or(-1, |offset| offset as i64);
    let header = ShareHeader { length: memory.length() as u64, kept_at }.to_bytes();
    host::send(&process.socket, &header, Some(memory.open(is_own)?.as_fd()))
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
