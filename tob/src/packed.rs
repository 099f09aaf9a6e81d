//! Packs many messages into one buffer, so that later steps handle a whole batch at once.
//!
//! Each message follows its length: one byte below 255, or else 255 and four bytes.

use bytes::{BufMut, Bytes};

const LONG: u8 = u8::MAX;

/// Room before the messages, where the protocol writes its header without moving them.
pub(crate) const HEADER_BYTES: usize = 36;

/// Consecutive messages of one sender, being gathered.
#[derive(Debug, Default)]
pub struct Packer {
    buffer: Vec<u8>,
    count: u32,
    /// The size of the largest recent batch. Growing to it would copy more than shrinking does.
    expected_bytes: usize,
}

impl Packer {
    /// An empty packer. It does not allocate.
    pub fn new() -> Packer {
        Packer::default()
    }

    /// Appends a message.
    ///
    /// # Panics
    ///
    /// If the message has 4 GiB or more. Check it against the message limit first.
    #[inline]
    pub fn push(&mut self, message: &[u8]) {
        if self.count == 0 {
            self.begin(message.len());
        }
        match u8::try_from(message.len()) {
            Ok(len) if len < LONG => self.buffer.push(len),
            _ => {
                let len = u32::try_from(message.len()).expect("a message is below 4 GiB");
                self.buffer.push(LONG);
                self.buffer.put_u32_le(len);
            }
        }
        self.buffer.extend_from_slice(message);
        self.count += 1;
    }

    fn begin(&mut self, first_bytes: usize) {
        let likely_bytes = self.expected_bytes + self.expected_bytes / 8;
        self.buffer
            .reserve(HEADER_BYTES + likely_bytes.max(first_bytes + 5));
        self.buffer.resize(HEADER_BYTES, 0);
    }

    /// Moves all messages of `other` behind these.
    pub(crate) fn append(&mut self, other: Packer) {
        if self.is_empty() {
            *self = other;
        } else if !other.is_empty() {
            self.buffer.extend_from_slice(&other.buffer[HEADER_BYTES..]);
            self.count += other.count;
        }
    }

    /// How many messages there are.
    #[inline]
    pub fn len(&self) -> usize {
        self.count as usize
    }

    /// Whether there are none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// The size of the messages with their length prefixes.
    #[inline]
    pub fn len_bytes(&self) -> usize {
        self.buffer.len().saturating_sub(HEADER_BYTES)
    }

    /// Takes the messages out, and leaves this packer empty.
    pub fn take(&mut self) -> Packer {
        let faded_bytes = self.expected_bytes - self.expected_bytes / 16;
        let expected_bytes = self.len_bytes().max(faded_bytes);
        std::mem::replace(
            self,
            Packer {
                expected_bytes,
                ..Packer::default()
            },
        )
    }

    /// Makes the messages shareable, without copying them.
    pub fn freeze(self) -> Packed {
        let count = self.count;
        Packed::new(self.seal(&[0; HEADER_BYTES]).slice(HEADER_BYTES..), count)
    }

    /// The header followed by the messages.
    pub(crate) fn seal(mut self, header: &[u8; HEADER_BYTES]) -> Bytes {
        self.buffer.resize(self.buffer.len().max(HEADER_BYTES), 0);
        self.buffer[..HEADER_BYTES].copy_from_slice(header);
        // The log counts lengths, so it must not hold much spare capacity.
        if self.buffer.capacity() / 2 > self.buffer.len() {
            return Bytes::copy_from_slice(&self.buffer);
        }
        Bytes::from(self.buffer)
    }
}

/// Consecutive messages of one sender, cheap to clone.
#[derive(Clone, Debug, Default)]
pub struct Packed {
    bytes: Bytes,
    count: u32,
}

impl Packed {
    pub(crate) fn new(bytes: Bytes, count: u32) -> Packed {
        Packed { bytes, count }
    }

    /// How many messages there are.
    pub fn len(&self) -> usize {
        self.count as usize
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// The size of the messages with their length prefixes.
    pub fn len_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// The messages, in order.
    pub fn iter(&self) -> Messages<'_> {
        Messages { rest: &self.bytes }
    }
}

/// Iterates over packed messages.
#[derive(Clone, Debug)]
pub struct Messages<'a> {
    rest: &'a [u8],
}

impl<'a> Iterator for Messages<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (len, rest) = match self.rest.split_first()? {
            (&LONG, rest) => {
                let (len, rest) = rest.split_first_chunk()?;
                (u32::from_le_bytes(*len) as usize, rest)
            }
            (&len, rest) => (usize::from(len), rest),
        };
        let (message, rest) = rest.split_at_checked(len)?;
        self.rest = rest;
        Some(message)
    }
}
