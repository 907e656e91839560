//! A message as one line of JSON.

use std::io::{self, Write};

use serde::Serialize;

use super::turn;

/// The CPU is on offer after so many bytes of a long line.
const PIECE: usize = 1 << 10;

pub fn line(message: &impl Serialize) -> Vec<u8> {
    let mut line = Line(Vec::new());
    serde_json::to_writer(&mut line, message).expect("a message is plain data");
    line.0.push(b'\n');
    line.0
}

struct Line(Vec<u8>);

impl Write for Line {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() % PIECE + bytes.len() >= PIECE {
            turn::offer();
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
