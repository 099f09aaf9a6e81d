//! The memory of freed nodes, which the writer keeps for its next ones.
//!
//! Each commit replaces several nodes of up to 1 KiB, in sizes that keep changing. That is a general
//! allocator's slowest case, and a block that was freed a moment ago is still in the cache.

#![deny(unsafe_code)]

/// A block's length is a multiple of this, so that a freed one soon fits again.
const STEP_WORDS: usize = 8;
/// Enough for a full node that has gained a row.
const SIZES: usize = 17;
/// Of each size. That is at most 612 KiB in all.
const BLOCKS_MAX: usize = 64;

/// The length of the block for a node of so many words.
#[inline]
pub(super) fn block_words(node_words: usize) -> usize {
    node_words.next_multiple_of(STEP_WORDS)
}

pub(crate) struct Spares {
    by_size: Vec<Vec<Box<[u64]>>>,
}

impl Default for Spares {
    fn default() -> Self {
        let by_size = vec![Vec::new(); SIZES];
        Self { by_size }
    }
}

impl Spares {
    /// One that keeps nothing.
    pub(super) fn none() -> Self {
        let by_size = Vec::new();
        Self { by_size }
    }

    /// A block with any contents, for a node of so many words.
    #[inline]
    pub(super) fn take(&mut self, node_words: usize) -> Box<[u64]> {
        let len = block_words(node_words);
        let spare = self.of_len(len).and_then(Vec::pop);
        spare.unwrap_or_else(|| vec![0; len].into())
    }

    #[inline]
    pub(super) fn keep(&mut self, block: Box<[u64]>) {
        if let Some(blocks) = self.of_len(block.len()).filter(|it| it.len() < BLOCKS_MAX) {
            blocks.push(block);
        }
    }

    #[inline]
    fn of_len(&mut self, len: usize) -> Option<&mut Vec<Box<[u64]>>> {
        self.by_size.get_mut(len / STEP_WORDS - 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_serves_again_at_its_own_length_and_few_are_kept() {
        let mut spares = Spares::default();
        for node_words in 1..=2 * SIZES * STEP_WORDS {
            let blocks = Vec::from_iter((0..2 * BLOCKS_MAX).map(|_| spares.take(node_words)));
            assert!(blocks.iter().all(|it| it.len() == block_words(node_words)));
            blocks.into_iter().for_each(|it| spares.keep(it));
        }
        let kept = spares.by_size.iter().flatten().map(|it| size_of_val(&**it));
        assert_eq!(kept.sum::<usize>(), 612 << 10);
    }
}
