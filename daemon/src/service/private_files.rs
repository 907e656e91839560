//! Descriptors that must close when this process ends.
//!
//! A child that a library forks gets a copy of the descriptor table, and may outlive us. So these
//! are kept by a thread with a table of its own.

use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};

use crate::sys;

type Open = Box<dyn FnOnce() -> io::Result<Vec<OwnedFd>> + Send>;

enum Request {
    Open(Open, Sender<io::Result<usize>>),
    Close(usize),
}

#[derive(Clone)]
pub struct PrivateFiles(Sender<Request>);

/// Dropping this has its descriptors closed.
pub struct Held {
    files: PrivateFiles,
    key: usize,
}

impl PrivateFiles {
    pub fn start() -> io::Result<Self> {
        let (sender, requests) = unbounded();
        sys::thread::spawn("files", move || serve(&requests))?;
        Ok(Self(sender))
    }

    /// Keeps what `open` returns. As a plain function of plain data, it brings no descriptor along.
    pub fn hold<A: Copy + Send + 'static>(
        &self,
        argument: A,
        open: fn(A) -> io::Result<Vec<OwnedFd>>,
    ) -> io::Result<Held> {
        let (reply, opened) = bounded(1);
        // If the thread has gone, the reply is dropped with the request.
        let _ = self.0.send(Request::Open(Box::new(move || open(argument)), reply));
        Ok(Held { files: self.clone(), key: opened.recv().map_err(io::Error::other)?? })
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let _ = self.files.0.send(Request::Close(self.key));
    }
}

fn serve(requests: &Receiver<Request>) {
    // SAFETY: all that is opened on this thread stays in `held`, and no request holds a descriptor.
    if let Err(error) = unsafe { sys::process::unshare_descriptors() } {
        tracing::info!("a child that a library forks will share all our descriptors: {error}");
    }
    let mut held = HashMap::new();
    for (key, request) in requests.iter().enumerate() {
        match request {
            Request::Open(open, reply) => {
                let kept = open().map(|files| held.insert(key, files));
                let _ = reply.send(kept.map(|_| key));
            }
            Request::Close(key) => drop(held.remove(&key)),
        }
    }
}
