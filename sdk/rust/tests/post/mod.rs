//! The daemon's side of a mailbox, for a probe whose second input has 8 bytes.

use std::fs::File;
use std::io::{Read, Write};
use std::num::NonZero;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MapFlags, ProtFlags, mmap};
use rtsched_sdk::host;
use rtsched_sdk::mailbox::{Edge, Mailbox, State, Terms, Turn};
use rtsched_sdk::wire::{DONE, SHIFT, ShareHeader};

pub struct Post {
    mailbox: Mailbox,
    turn: Turn,
    output_size: usize,
    /// Whether the answer to that turn has yet to be returned.
    is_open: bool,
}

impl Post {
    pub fn new(mut socket: &UnixStream, output_size: usize) -> Self {
        let edges = [100, 8, output_size].map(|size| Edge { size, is_mapped: false });
        let (turn, length) = (Turn(u32::MAX), Mailbox::length(&edges));
        let file = File::from(memfd_create(c"mailbox", MFdFlags::MFD_CLOEXEC).unwrap());
        file.set_len(length as u64).unwrap();
        let terms = serde_json::to_string(&Terms { turn, cpu: None, edges: edges.into() }).unwrap();
        socket.write_all((terms + "\n").as_bytes()).unwrap();
        socket.read_exact(&mut [0]).unwrap();
        let header = ShareHeader { length: length as u64, kept_at: -1 }.to_bytes();
        host::send(socket, &header, Some(file.as_fd())).unwrap();
        socket.read_exact(&mut [0; 2]).unwrap();
        let (size, access) =
            (NonZero::new(length).unwrap(), ProtFlags::PROT_READ | ProtFlags::PROT_WRITE);
        // SAFETY: the mapping is new, and stays.
        let mailbox = unsafe {
            Mailbox::new(
                mmap(None, size, access, MapFlags::MAP_SHARED, file, 0).unwrap().cast(),
                &edges,
            )
        };
        Self { mailbox, turn, output_size, is_open: false }
    }

    /// Writes the next step.
    pub fn give(&mut self, payload: &[u8]) {
        let (head, (entry, bytes)) = (self.mailbox.head(), self.mailbox.edges().nth(1).unwrap());
        let figures = [&head.job, &head.release_ns, &head.deadline_ns, &head.epoch_ns];
        figures.into_iter().zip(10..).for_each(|(figure, value)| figure.store(value, SeqCst));
        head.payload_size.store(payload.len() as u32, SeqCst);
        entry.job.store(4, SeqCst);
        entry.stale.store(1, SeqCst);
        // SAFETY: there is room for both, and the probe is asleep.
        unsafe {
            bytes.unwrap().cast::<u64>().write(21);
            self.mailbox.payload().copy_from(payload.as_ptr(), payload.len());
        }
    }

    pub fn ask(&mut self) {
        let word = &self.mailbox.head().word;
        (self.turn, self.is_open) = (self.turn.next(), true);
        word.store(self.turn.word(State::Asked), SeqCst);
        // SAFETY: the word stays mapped.
        unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAKE, 1) };
    }

    /// The next, as the socket would have it.
    pub fn reply(&mut self) -> (u32, i32, Vec<u8>) {
        if !self.is_open {
            self.ask();
        }
        let (head, start) = (self.mailbox.head(), Instant::now());
        let (asked, answered) = (self.turn.word(State::Asked), self.turn.word(State::Answered));
        while head.word.load(SeqCst) == asked {
            assert!(start.elapsed() < Duration::from_secs(30), "no answer came");
            std::thread::sleep(Duration::from_millis(1));
        }
        assert_eq!(head.answered.load(SeqCst), answered);
        if head.shifted.swap(0, SeqCst) == answered {
            return (SHIFT, 0, head.shift_ns.load(SeqCst).to_le_bytes().into());
        }
        self.is_open = false;
        let (kind, value) = (head.kind.load(SeqCst), head.value.load(SeqCst));
        let (bytes, size) = match (kind, value) {
            (DONE, 0) => (self.mailbox.edges().last().unwrap().1.unwrap(), self.output_size),
            _ => (self.mailbox.raised(), head.size.load(SeqCst) as usize),
        };
        // SAFETY: they are in the mailbox, and the probe is asleep.
        (kind, value, unsafe { std::slice::from_raw_parts(bytes, size) }.into())
    }
}
