//! A signal's value as a message. CDR aligns each number as C does, so the bytes need only a header.

use rtsched_core::signal::Type;

/// Plain CDR, in this machine's byte order.
const HEADER: [u8; 4] = [0, cfg!(target_endian = "little") as u8, 0, 0];

/// The padding in a `value` may hold anything, and is left out.
pub fn encode(layout: &Type, value: &[u8]) -> Vec<u8> {
    let mut message = Vec::from(HEADER);
    for field in layout.fields() {
        message.resize(HEADER.len() + field.offset, 0);
        message.extend_from_slice(&value[field.span()]);
    }
    message
}

/// Fills `value`, which has the size of the `layout`, with zeros for its padding.
pub fn decode(layout: &Type, message: &[u8], value: &mut [u8]) -> Option<()> {
    let fields = message.strip_prefix(&HEADER)?.get(..layout.fields().last()?.span().end)?;
    let (filled, padding) = value.split_at_mut_checked(fields.len())?;
    filled.copy_from_slice(fields);
    padding.fill(0);
    Some(())
}
