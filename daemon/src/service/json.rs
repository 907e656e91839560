//! A message as one line of JSON.

use std::io::{self, Write};
use std::sync::Arc;

use serde::Serialize;

use super::turn;

/// The CPU is on offer after so many bytes of a long line.
const PIECE: usize = 1 << 10;

/// It can be sent to many clients without a copy.
pub type Line = Arc<Vec<u8>>;

pub fn line(message: &impl Serialize) -> Line {
    let mut text = Text(Vec::new());
    serde_json::to_writer(&mut text, message).expect("a message is plain data");
    text.0.push(b'\n');
    text.0.shrink_to_fit();
    text.0.into()
}

struct Text(Vec<u8>);

impl Write for Text {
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
