//! Bytes that a command's process may write at any time.

use std::marker::PhantomData;
use std::mem::MaybeUninit;

use super::channel::PIECE;

/// They can only be copied, since a reference would tell the compiler that they stay as they are.
#[derive(Clone, Copy)]
pub struct Exposed<'a> {
    start: *const u8,
    size: usize,
    memory: PhantomData<&'a [u8]>,
}

impl<'a> From<&'a [u8]> for Exposed<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self { start: bytes.as_ptr(), size: bytes.len(), memory: PhantomData }
    }
}

impl Exposed<'_> {
    /// # Safety
    ///
    /// They must stay mapped for as long as it lives.
    pub unsafe fn new(start: *const u8, size: usize) -> Self {
        Self { start, size, memory: PhantomData }
    }

    pub fn size(self) -> usize {
        self.size
    }

    pub fn append_to(self, bytes: &mut Vec<u8>) {
        bytes.reserve(self.size);
        self.copy_to([&mut bytes.spare_capacity_mut()[..self.size], &mut []]);
        // SAFETY: so many more have just been written.
        unsafe { bytes.set_len(bytes.len() + self.size) };
    }

    /// # Safety
    ///
    /// There must be room for them at `place`, which a process may write too.
    #[inline]
    pub unsafe fn write_to(self, place: *mut u8) {
        for at in (0..self.size).step_by(PIECE) {
            // SAFETY: that is within its size.
            unsafe {
                let from = std::hint::black_box(self.start.add(at));
                place.add(at).copy_from_nonoverlapping(from, PIECE.min(self.size - at));
            }
        }
    }

    /// Fills two `parts` that together have its size.
    pub(crate) fn copy_to(self, parts: [&mut [MaybeUninit<u8>]; 2]) {
        assert_eq!(parts[0].len() + parts[1].len(), self.size);
        let mut from = self.start;
        for piece in parts.into_iter().flat_map(|part| part.chunks_mut(PIECE)) {
            // SAFETY: that is within its size, and any value will do for a byte.
            unsafe {
                from.copy_to_nonoverlapping(piece.as_mut_ptr().cast(), piece.len());
                from = from.add(piece.len());
            }
        }
    }
}
