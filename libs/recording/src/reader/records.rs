//! Going through a file's records without reading more of each than is wanted.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// A record's opcode and its length.
pub const HEAD: u64 = 9;
const WINDOW: u64 = 64 << 10;

pub struct Records<'a> {
    file: &'a File,
    /// Where the next one begins, and where the last must end.
    pub at: u64,
    end: u64,
    /// The bytes that were last read, and their place.
    window: Vec<u8>,
    window_at: u64,
}

impl<'a> Records<'a> {
    pub fn new(file: &'a File, span: Range<u64>) -> Self {
        Self { file, at: span.start, end: span.end, window: Vec::new(), window_at: 0 }
    }

    /// The opcode of the next one and the place of its content, unless that would pass the end.
    pub fn next(&mut self) -> io::Result<Option<(u8, Range<u64>)>> {
        let start = self.at.saturating_add(HEAD);
        let Some(&[opcode, ref length @ ..]) = self.bytes(self.at..start)?.first_chunk::<9>()
        else {
            return Ok(None);
        };
        let end = start.saturating_add(u64::from_le_bytes(*length));
        Ok((end <= self.end).then(|| {
            self.at = end;
            (opcode, start..end)
        }))
    }

    /// As many of those as are before the end.
    pub fn bytes(&mut self, span: Range<u64>) -> io::Result<&[u8]> {
        let (start, end) = (span.start.min(self.end), span.end.min(self.end));
        if start < self.window_at || end > self.window_at + self.window.len() as u64 {
            self.window.resize((end.max(start + WINDOW).min(self.end) - start) as usize, 0);
            self.window_at = start;
            self.file
                .read_exact_at(&mut self.window, start)
                .inspect_err(|_| self.window.clear())?;
        }
        Ok(&self.window[(start - self.window_at) as usize..(end - self.window_at) as usize])
    }

    /// Whether `is_it` holds for the next `length` bytes at any place in the `span`.
    pub fn any(
        &mut self,
        span: Range<u64>,
        length: usize,
        is_it: fn(&[u8]) -> bool,
    ) -> io::Result<bool> {
        for start in span.step_by(WINDOW as usize) {
            if self.bytes(start..start + WINDOW + length as u64 - 1)?.windows(length).any(is_it) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The place after the last byte that is not zero.
    pub fn end_of_data(&mut self) -> io::Result<u64> {
        for start in (0..self.end.div_ceil(WINDOW)).rev().map(|piece| piece * WINDOW) {
            if let Some(last) =
                self.bytes(start..start + WINDOW)?.iter().rposition(|&byte| byte != 0)
            {
                return Ok(start + last as u64 + 1);
            }
        }
        Ok(0)
    }
}
