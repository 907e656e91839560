//! The process in which a body has its steps through a [mailbox](crate::mailbox): a Rust `command`, or a
//! library with `isolate`.
//!
//! Its stepping thread keeps its real-time priority from step to step. So between steps that runs nothing
//! but our code, and it gives the priority up before anything else happens there.

mod crash;
mod ending;
mod process;
mod shares;
mod steps;

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::ops::ControlFlow;
use std::os::fd::RawFd;
use std::os::unix::net::UnixStream;

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::mailbox::{self, Terms, Wish};
use crate::wire::{self, Hello, Ready};
use crate::{Error, abi};
pub use shares::{receive, send};

/// The name of the thread that waits on the core, so that it and not the stepping thread frees all that a
/// process had when it was killed.
pub const ANCHOR: &str = "rtsched-anchor";

#[derive(Deserialize)]
struct Greeting {
    #[serde(flatten)]
    hello: Hello,
    #[serde(default)]
    mailbox: u32,
}

/// This process's end of its socket. There can be only one.
pub struct Host {
    socket: UnixStream,
    /// What the start hook is to be told.
    pub hello: Hello,
}

impl Host {
    /// Reads the daemon's greeting. From here on a crash prints its backtrace.
    pub fn connect() -> Result<Self, Error> {
        let socket = process::socket()?;
        let Greeting { hello, mailbox } = read_line(&socket)
            .map_err(|error| format!("cannot read the greeting of rtschedd: {error}"))?;
        if hello.version != wire::VERSION || mailbox < mailbox::VERSION {
            return Err("this rtschedd has another protocol; build with its own SDK".into());
        }
        process::keep_heap();
        crash::catch()?;
        Ok(Self { socket, hello })
    }

    /// Tells the daemon `why` the start hook has failed.
    pub fn refuse(self, why: String, help: Option<String>) -> io::Result<()> {
        self.send(&Ready { error: Some(why), help, ..Ready::default() })
    }

    /// Says what the start hook has declared, and does each `step` until that breaks or the daemon hangs up.
    /// The calling thread is then an ordinary one, and is to run the stop hook.
    ///
    /// If a step is stuck at that time, another thread runs `abandon` and ends the process.
    pub fn serve(
        self,
        ready: Ready,
        trigger: Option<RawFd>,
        step: impl FnMut(*const abi::Step) -> ControlFlow<i32, i32>,
        abandon: impl FnOnce() + Send + 'static,
    ) -> io::Result<()> {
        let served = self.prepare(ready, trigger, abandon);
        let served = served.and_then(|(steps, watcher)| steps.serve(|| watcher.begin(), step));
        ending::leave();
        ending::claim_or_wait();
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
        served.or_else(|error| if is_hang_up(&error) { Ok(()) } else { Err(error) })
    }

    fn prepare(
        &self,
        ready: Ready,
        trigger: Option<RawFd>,
        abandon: impl FnOnce() + Send + 'static,
    ) -> io::Result<(steps::Steps, ending::Watcher)> {
        let (mut socket, is_on_main_thread) = (&self.socket, process::is_main_thread());
        ending::hang_up_on_signals(socket)?;
        let wish =
            Wish { version: mailbox::VERSION, is_on_main_thread, has_trigger: trigger.is_some() };
        self.send(&Ready { mailbox: Some(wish), resumes: true, ..ready })?;
        let Terms { turn, cpu, edges } = read_line(socket)?;
        socket.write_all(&[0])?;
        let (mailbox, mappings) = shares::map(socket, &edges)?;
        let steps = steps::Steps::new(mailbox, turn, &edges, mappings);
        ending::note(mailbox, is_on_main_thread);
        crash::catch_exit();
        // What is made between the two is needed only at the end, and so is neither locked nor touched.
        cpu.inspect(|_| process::lock_memory(process::Which::Present));
        crash::spare_memory();
        cpu.map_or(Ok(()), process::anchor)?;
        let watcher = ending::Watcher::start(socket, shares::Trigger::new(trigger), abandon)?;
        cpu.inspect(|_| process::lock_memory(process::Which::Future));
        Ok((steps, watcher))
    }

    fn send(&self, ready: &Ready) -> io::Result<()> {
        (&self.socket).write_all((serde_json::to_string(ready)? + "\n").as_bytes())
    }
}

/// The daemon sends nothing after a line until that has been answered.
fn read_line<T: DeserializeOwned>(socket: &UnixStream) -> io::Result<T> {
    let line = BufReader::new(socket).lines().next().ok_or(ErrorKind::UnexpectedEof)??;
    Ok(serde_json::from_str(&line)?)
}

fn is_hang_up(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), UnexpectedEof | BrokenPipe | ConnectionReset)
}
