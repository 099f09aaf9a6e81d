//! The messages that every row orders, and the proof that a replica has read them all.

use bytes::Bytes;

pub const MESSAGE_BYTES: usize = 64;
/// A caller that packs puts at most this many messages in one log entry.
pub const PACKED_MAX: u64 = 1024;

pub type Message = [u8; MESSAGE_BYTES];

/// Makes numbered messages, no two alike.
#[derive(Debug, Default)]
pub struct Source {
    pub count: u64,
}

impl Source {
    #[inline]
    pub fn message(&mut self) -> Message {
        self.count += 1;
        let mut message = [0; MESSAGE_BYTES];
        for (at, word) in message.as_chunks_mut().0.iter_mut().enumerate() {
            *word = (self.count + ((at as u64) << 56)).to_le_bytes();
        }
        message
    }

    /// The next `count` messages as log entries. They are of one size, so they need no lengths.
    pub fn packed(&mut self, count: u64) -> impl Iterator<Item = Bytes> {
        (0..count).step_by(PACKED_MAX as usize).map(move |done| {
            let messages = (done..count.min(done + PACKED_MAX)).map(|_| self.message());
            messages.collect::<Vec<_>>().into_flattened().into()
        })
    }
}

/// Reads every byte of every message into a checksum that depends on their order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sink {
    pub count: u64,
    checksum: u64,
}

impl Sink {
    /// What a replica holds after the first `count` messages of a source.
    pub fn expected(count: u64) -> Sink {
        let (mut source, mut sink) = (Source::default(), Sink::default());
        (0..count).for_each(|_| sink.consume(&source.message()));
        sink
    }

    #[inline]
    pub fn consume(&mut self, message: &[u8]) {
        let sum = Message::try_from(message).map_or(0, |message| {
            let words = message.as_chunks().0.iter().copied();
            words.map(u64::from_le_bytes).fold(0, u64::wrapping_add)
        });
        self.checksum = self.checksum.wrapping_mul(3).wrapping_add(sum);
        self.count += 1;
    }

    pub fn consume_packed(&mut self, entry: &[u8]) {
        self.consume_all(entry.chunks_exact(MESSAGE_BYTES));
    }

    #[inline]
    pub fn consume_all<'a>(&mut self, messages: impl Iterator<Item = &'a [u8]>) {
        // A copy stays in registers.
        let mut sink = *self;
        messages.for_each(|message| sink.consume(message));
        *self = sink;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packing_keeps_every_message_in_order() {
        let (mut source, mut sink) = (Source::default(), Sink::default());
        let entries: Vec<_> = source.packed(2500).collect();
        entries.iter().for_each(|entry| sink.consume_packed(entry));
        assert_eq!((entries.len(), sink), (3, Sink::expected(2500)));
    }

    #[test]
    fn the_checksum_sees_swaps_repeats_and_damage() {
        let mut source = Source::default();
        let [a, b, c] = [(); 3].map(|()| source.message());
        let mut damaged = c;
        damaged[63] ^= 1;
        for wrong in [[b, a, c], [a, a, c], [a, b, damaged]] {
            let mut sink = Sink::default();
            sink.consume_packed(wrong.as_flattened());
            assert_ne!(sink, Sink::expected(3));
        }
    }
}
