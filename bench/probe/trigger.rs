//! Events from another CPU, and the plain thread that a reserved alarm is compared with.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;

use serde::Deserialize;

use crate::thread::{CLIENT, Policy, now, sleep_until};
use crate::{Result, Series, series};

/// That of the daemon's first reserved alarm.
const HANDLER: Policy = Policy::Fifo(89);

/// So many events go through a FIFO, or else as a `line` through a socket, which answers each.
#[derive(Deserialize)]
pub struct Events {
    path: PathBuf,
    line: Option<String>,
    count: usize,
    pause_ns: u64,
}

impl Events {
    fn open_fifo(&self) -> Result<File> {
        Ok(File::options().read(true).write(true).open(&self.path)?)
    }

    /// Reports when it sent each.
    pub fn fire(self) -> Result<Series> {
        CLIENT.adopt()?;
        let mut channel = match self.line {
            Some(_) => OwnedFd::from(UnixStream::connect(&self.path)?).into(),
            None => self.open_fifo()?,
        };
        let (mut sent, mut reply) = (Vec::with_capacity(self.count), [0; 1024]);
        for _ in 0..self.count {
            sleep_until(now() + self.pause_ns);
            sent.push(now());
            channel.write_all(self.line.as_deref().unwrap_or("!").as_bytes())?;
            if self.line.is_some() && channel.read(&mut reply)? == 0 {
                return Err("the server hung up".into());
            }
        }
        sleep_until(now() + self.pause_ns);
        Ok(series([("sent", sent)]))
    }

    /// Waits for each in a blocking read, and reports when that returned.
    pub fn wait(self) -> Result<Series> {
        HANDLER.adopt()?;
        let listener = self.line.as_ref().map(|_| UnixListener::bind(&self.path)).transpose()?;
        println!("listening");
        let mut channel = match listener {
            Some(listener) => OwnedFd::from(listener.accept()?.0).into(),
            None => self.open_fifo()?,
        };
        let (mut seen, mut buffer) = (Vec::with_capacity(self.count), [0; 1024]);
        while seen.len() < self.count {
            let length = channel.read(&mut buffer)?;
            seen.push(now());
            if self.line.is_some() {
                channel.write_all(&buffer[..length])?;
            }
        }
        Ok(series([("seen", seen)]))
    }
}
