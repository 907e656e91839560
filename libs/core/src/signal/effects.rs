//! What a step does besides writing its output, in a size that does not depend on how much that is.

/// A replay compares these.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Effects {
    /// A bit for each alarm that it raised, by that alarm's handle.
    pub alarms: u64,
    /// How often it raised one.
    pub raises: u32,
    /// The CRC-32 of their payloads, in order.
    pub payloads: u32,
    /// Its last shift of the time base.
    pub shift_ns: i64,
}

impl Effects {
    /// The `alarm` is a handle, of which there are at most 64.
    pub fn note_raise(&mut self, alarm: i32, payload: &[u8]) {
        let mut payloads = crc32fast::Hasher::new_with_initial(self.payloads);
        payloads.update(payload);
        self.alarms |= 1_u64.wrapping_shl(alarm as u32);
        (self.raises, self.payloads) = (self.raises.wrapping_add(1), payloads.finalize());
    }

    /// Those of the `names`, which are in the order of the handles, that it raised.
    pub fn raised<'a>(&self, names: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
        let count = (u64::BITS - self.alarms.leading_zeros()) as usize;
        let named =
            names.take(count).zip(0..).filter(|&(_, handle)| self.alarms >> handle & 1 == 1);
        named.map(|(name, _)| name).collect()
    }
}
