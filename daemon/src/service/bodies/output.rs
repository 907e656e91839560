//! What a body prints, on its way to the log.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::OpenOptionsExt;

use nix::fcntl::OFlag;
use nix::pty::{posix_openpt, ptsname_r, unlockpt};
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};

use crate::service::log::Limiter;

pub const LONGEST_LINE: usize = 4096;
/// How many of a process's last lines reach the log whatever the rate: room for a traceback.
const LAST_LINES: usize = 100;

/// Has standard output go where the log goes, with no buffer for a crash to lose.
pub fn keep_libraries_to_the_log() -> io::Result<()> {
    unsafe extern "C" {
        static stdout: *mut libc::FILE;
    }
    // SAFETY: nothing has used that stream yet, and it is given no buffer.
    unsafe { libc::setvbuf(stdout, std::ptr::null_mut(), libc::_IONBF, 0) };
    rtsched_host::divert_stdout()
}

/// Our end and a command's. It is a terminal if the machine has one to give, since the C library holds
/// back what is printed to a pipe.
pub fn channel() -> io::Result<(File, OwnedFd)> {
    let pipe = || io::pipe().map(|(ours, theirs)| (OwnedFd::from(ours).into(), theirs.into()));
    terminal().or_else(|_| pipe())
}

fn terminal() -> io::Result<(File, OwnedFd)> {
    let ours = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC)?;
    unlockpt(&ours)?;
    let theirs =
        File::options().write(true).custom_flags(libc::O_NOCTTY).open(ptsname_r(&ours)?)?;
    let mut settings = tcgetattr(&theirs)?;
    cfmakeraw(&mut settings);
    tcsetattr(&theirs, SetArg::TCSANOW, &settings)?;
    Ok((OwnedFd::from(ours).into(), theirs.into()))
}

pub struct Output {
    name: String,
    limiter: Limiter,
    partial: Vec<u8>,
    /// The latest lines, each with whether it was logged.
    latest: VecDeque<(String, bool)>,
}

impl Output {
    pub fn new(name: &str) -> Self {
        let limiter = Limiter::new(format!("output from \"{name}\""));
        Self { name: name.into(), limiter, partial: Vec::new(), latest: VecDeque::new() }
    }

    pub fn add(&mut self, bytes: &[u8]) {
        for piece in
            bytes.split_inclusive(|&byte| byte == b'\n').flat_map(|line| line.chunks(LONGEST_LINE))
        {
            self.partial.extend_from_slice(piece);
            if piece.ends_with(b"\n") || self.partial.len() >= LONGEST_LINE {
                self.end_line();
            }
        }
    }

    /// Its process has ended.
    pub fn end(&mut self) {
        if !self.partial.is_empty() {
            self.end_line();
        }
        for line in self.make_up() {
            tracing::info!("{}: {line}", self.name);
        }
    }

    /// The latest lines from the first that was left out. Those that were logged since come again, for the order.
    fn make_up(&mut self) -> Vec<String> {
        self.limiter.make_up(self.latest.iter().filter(|(_, is_logged)| !is_logged).count());
        self.latest.drain(..).skip_while(|&(_, is_logged)| is_logged).map(|it| it.0).collect()
    }

    fn end_line(&mut self) {
        let line = String::from_utf8_lossy(self.partial.trim_ascii_end()).into_owned();
        self.partial.clear();
        if self.latest.len() == LAST_LINES {
            self.latest.pop_front();
        }
        let is_logged = self.limiter.allows();
        if is_logged {
            tracing::info!("{}: {line}", self.name);
        }
        self.latest.push_back((line, is_logged));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_lines_end_the_log_in_order_although_the_rate_let_some_of_them_through() {
        let mut output = Output::new("arm");
        for number in 0..1_000 {
            if number == 940 {
                output.limiter = Limiter::new("a new window");
            }
            output.add(format!("{number}\n").as_bytes());
        }
        assert_eq!(output.make_up(), Vec::from_iter((900..1_000).map(|it| it.to_string())));
    }
}
