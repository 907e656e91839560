//! What is still to be sent to one client. A line that goes to many is held once.

use std::collections::VecDeque;
use std::io::{self, IoSlice, Write};
use std::sync::Arc;

use rtsched_recording::Class;

use super::json::Line;

/// A long line is sent in pieces, with the CPU on offer in between.
const LONGEST_WRITE: usize = 16 << 10;

/// Each line has a `T`, which is given back if the line is [withdrawn](Self::withdraw).
pub struct Outbox<T> {
    lines: VecDeque<(Line, Class, Option<T>)>,
    /// How much of the first has gone.
    sent: usize,
    /// About how much memory those of each class take.
    backlog: [usize; Class::COUNT],
}

impl<T> Outbox<T> {
    pub fn new() -> Self {
        Self { lines: VecDeque::new(), sent: 0, backlog: [0; _] }
    }

    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    pub fn backlog(&self, class: Class) -> usize {
        self.backlog[class as usize]
    }

    /// What tells the first line from others, and its length.
    pub fn first(&self) -> Option<(*const Vec<u8>, usize)> {
        self.lines.front().map(|(line, ..)| (Arc::as_ptr(line), line.len()))
    }

    pub fn push(&mut self, line: Line, class: Class, tag: Option<T>) {
        self.backlog[class as usize] += Self::weight(&line);
        self.lines.push_back((line, class, tag));
    }

    /// Takes back every line of which nothing has gone, from the last to the first.
    pub fn withdraw(&mut self, mut undo: impl FnMut(T)) {
        for (line, class, tag) in self.lines.drain(usize::from(self.sent > 0)..).rev() {
            self.backlog[class as usize] -= Self::weight(&line);
            tag.into_iter().for_each(&mut undo);
        }
    }

    /// Writes once.
    pub fn send(&mut self, mut socket: impl Write) -> io::Result<()> {
        let (mut skipped, mut room) = (self.sent, LONGEST_WRITE);
        let pieces = self.lines.iter().map_while(|(line, ..)| {
            let rest = &line[std::mem::take(&mut skipped)..];
            let piece = &rest[..rest.len().min(room)];
            room -= piece.len();
            (!piece.is_empty()).then(|| IoSlice::new(piece))
        });
        self.sent += socket.write_vectored(&Vec::from_iter(pieces))?;
        while let Some((line, class, _)) = self.lines.front().filter(|it| it.0.len() <= self.sent) {
            self.sent -= line.len();
            self.backlog[*class as usize] -= Self::weight(line);
            self.lines.pop_front();
        }
        Ok(())
    }

    fn weight(line: &Line) -> usize {
        line.len() + size_of::<(Line, Class, Option<T>)>()
    }
}
