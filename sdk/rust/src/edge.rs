//! What an edge between two tasks can carry.

use crate::{Pod, abi};

/// The alignment of every input and output.
pub(crate) const ALIGNMENT: usize = 64;

/// The size of `T` on an edge. A type that no edge can carry fails to compile.
pub(crate) const fn edge_size<T: Pod>() -> usize {
    const {
        assert!(size_of::<T>() <= abi::OUTPUT_LIMIT, "an output holds at most 16 MiB");
        assert!(align_of::<T>() <= ALIGNMENT, "an output is aligned to at most 64 bytes");
        size_of::<T>()
    }
}
