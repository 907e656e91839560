//! The text by which generated code tells the daemon which types it was made from.

use super::fields::Type;

/// Its prefix, a hash of a signal's name, and one of its fields. Built code has these, so they may never
/// change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stamp(pub String);

impl Stamp {
    /// What every one begins with.
    pub const PREFIX: &str = "rtsched-type-";
    /// The bytes in every one.
    pub const LENGTH: usize = Self::PREFIX.len() + 2 * Self::DIGITS;
    const DIGITS: usize = 16;

    /// That of the signal `name`.
    pub fn new(name: &str, fields: &Type) -> Self {
        let each = fields
            .fields()
            .iter()
            .map(|it| format!("{} {} {};", it.name, it.scalar.name(), it.count.unwrap_or(0)));
        Self(format!("{}{:016x}{:016x}", Self::PREFIX, hash(name), hash(&String::from_iter(each))))
    }

    /// Whether `other` is of the same signal, with another type.
    pub fn contradicts(&self, other: &Self) -> bool {
        self != other && other.0.starts_with(&self.0[..Self::LENGTH - Self::DIGITS])
    }
}

/// FNV-1a. The standard library's hash may differ from one release to the next.
fn hash(text: &str) -> u64 {
    let mix = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
    text.bytes().fold(0xcbf2_9ce4_8422_2325, mix)
}
