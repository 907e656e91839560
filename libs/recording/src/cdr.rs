//! ROS 2's encoding of messages. Each number is aligned to its size, as C aligns it.

use rtsched_core::signal::Type;

/// Plain CDR, in this machine's byte order.
const HEADER: [u8; 4] = [0, cfg!(target_endian = "little") as u8, 0, 0];

pub struct Encoder(pub Vec<u8>);

impl Encoder {
    pub fn new() -> Self {
        Self(HEADER.into())
    }

    pub fn number<const N: usize>(mut self, bytes: [u8; N]) -> Self {
        self.0.resize(HEADER.len() + (self.0.len() - HEADER.len()).next_multiple_of(N), 0);
        self.0.extend_from_slice(&bytes);
        self
    }

    pub fn sequence<const N: usize>(self, items: impl ExactSizeIterator<Item = [u8; N]>) -> Self {
        let counted = self.number((items.len() as u32).to_ne_bytes());
        items.fold(counted, Self::number)
    }

    pub fn bytes(self, bytes: &[u8]) -> Self {
        let mut counted = self.number((bytes.len() as u32).to_ne_bytes());
        counted.0.extend_from_slice(bytes);
        counted
    }

    pub fn text(self, text: &str) -> Self {
        self.bytes(&[text.as_bytes(), b"\0"].concat())
    }
}

/// A `value` of a flat type. Its padding may hold anything, and is left out.
pub fn encode(layout: &Type, value: &[u8]) -> Vec<u8> {
    let mut message = Encoder::new().0;
    for field in layout.fields() {
        message.resize(HEADER.len() + field.offset, 0);
        message.extend_from_slice(&value[field.span()]);
    }
    message
}

pub struct Decoder<'a> {
    body: &'a [u8],
    at: usize,
}

impl<'a> Decoder<'a> {
    pub fn new(message: &'a [u8]) -> Option<Self> {
        Some(Self { body: message.strip_prefix(&HEADER)?, at: 0 })
    }

    pub fn number<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.at = self.at.next_multiple_of(N);
        self.take(N)?.try_into().ok()
    }

    pub fn sequence<const N: usize>(&mut self) -> Option<Vec<[u8; N]>> {
        (0..u32::from_ne_bytes(self.number()?)).map(|_| self.number()).collect()
    }

    pub fn text(&mut self) -> Option<&'a str> {
        let length = u32::from_ne_bytes(self.number()?);
        str::from_utf8(self.take(length as usize)?.strip_suffix(b"\0")?).ok()
    }

    /// Fills a `value` of a flat type, with zeros for its padding.
    pub fn value(mut self, layout: &Type, value: &mut Vec<u8>) -> Option<()> {
        let fields = self.take(layout.fields().last()?.span().end)?;
        value.clear();
        value.extend_from_slice(fields);
        value.resize(layout.size(), 0);
        Some(())
    }

    fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.body.get(self.at..)?.get(..count).inspect(|_| self.at += count)
    }
}
