//! A copy-on-write B+-tree from keys to words.
//!
//! In a branch, the word of a row points to a child. The row's key is a *fence*: it is greater than
//! every key of the earlier children, and no greater than any key of this child.
//!
//! Nodes have no reference counts, which would cost a cache miss for each child of a copied branch.
//! Each version is made from the one before, so the [`Edit`](super::edit::Edit) that makes it knows
//! which nodes only older versions still need.
//!
//! The tree's shape depends on the order of past writes and restores, so nothing that replicas
//! compare may depend on it.

use super::node::{Generation, Node};
use super::rows::Rows;
use super::span::{Side, Span};
use super::spares::Spares;
use crate::value::key::Key;

const LEAVES_AHEAD_MAX: usize = 3;

/// Its nodes stay alive as long as it does, but dropping it frees none.
pub(crate) struct Tree {
    pub(super) root: Node,
    /// How many levels of branches there are.
    pub(super) height: u32,
    pub(super) generation: Generation,
}

/// Rows of one leaf, and the leaves beyond it under the same branch.
#[derive(Clone, Copy)]
pub(super) struct Position<'t> {
    pub(super) rows: Rows<'t>,
    beyond: Rows<'t>,
    /// Those of them that are not on their way into the cache yet.
    unfetched: Rows<'t>,
}

impl Default for Tree {
    fn default() -> Self {
        let generation = Generation::default();
        Self {
            root: Node::new(
                (generation, &mut Spares::none()),
                Rows::NONE.stride(),
                [&[]; 2],
                std::iter::empty(),
            ),
            height: 0,
            generation,
        }
    }
}

impl Tree {
    #[inline]
    pub(crate) fn get(&self, key: &Key) -> Option<u64> {
        self.leaf_of(key).find(key).1
    }

    /// The nearest other keys below and above `key`.
    pub(crate) fn neighbours(&self, key: &Key) -> [Option<&[u64]>; 2] {
        let leaf = self.leaf_of(key);
        let (at, word) = leaf.find(key);
        let sides = [
            (leaf.split(at).0, true),
            (leaf.split(at + usize::from(word.is_some())).1, false),
        ];
        sides.map(|(rows, backwards)| {
            let in_another_leaf = || {
                self.seek(&Span::beyond(key, backwards), backwards)
                    .rows
                    .peek(backwards)
            };
            rows.peek(backwards)
                .or_else(in_another_leaf)
                .map(|(key, _)| key)
        })
    }

    #[inline(always)]
    fn leaf_of(&self, key: &[u64]) -> Rows<'_> {
        // SAFETY: the root is alive, and so is each child of a live branch.
        let mut rows = unsafe { self.root.rows() };
        for _ in 0..self.height {
            let child = Node(rows.word(rows.rank(key, Side::After) - 1));
            // SAFETY: as above.
            rows = unsafe { child.prefetch().rows() };
        }
        rows
    }

    /// The first rows past the near end of `span`, for a scan in that direction.
    pub(super) fn seek(&self, span: &Span, backwards: bool) -> Position<'_> {
        // SAFETY: the root is alive while we are borrowed.
        unsafe { seek(self.root, self.height, span, backwards) }.unwrap_or(Position::NONE)
    }

    /// Frees all its nodes.
    ///
    /// # Safety
    /// This is the newest version, and no version is read afterwards.
    pub(crate) unsafe fn free(&self) {
        // SAFETY: the same contract.
        unsafe { free_since(self.root, self.height, Generation::default()) };
    }
}

/// # Safety
/// The node has that height, and is alive during `'t`.
unsafe fn seek<'t>(node: Node, height: u32, span: &Span, backwards: bool) -> Option<Position<'t>> {
    // SAFETY: the same contract.
    let rows = unsafe { node.rows() };
    let rank = rows.rank_of(if backwards { &span.end } else { &span.start });
    if height == 0 {
        let (before, after) = rows.split(rank);
        let rows = if backwards { before } else { after };
        return (!rows.is_empty()).then_some(Position::only(rows));
    }
    let mut children = match backwards {
        false => rows.split(rank.saturating_sub(1)).1,
        true => rows.split(rank).0,
    };
    loop {
        let child = Node(children.pop(backwards)?.1).prefetch();
        // SAFETY: the children of a live branch are alive.
        if let Some(mut found) = unsafe { seek(child, height - 1, span, backwards) } {
            if height == 1 {
                (found.beyond, found.unfetched) = (children, children);
            }
            return Some(found);
        }
    }
}

/// Frees the nodes from `node` down that are of `generation` or a later one.
///
/// # Safety
/// The node is alive and has that height. Nobody uses those nodes afterwards.
pub(super) unsafe fn free_since(node: Node, height: u32, generation: Generation) {
    // SAFETY: the same contract. No child is younger than its parent.
    unsafe {
        if node.generation() < generation {
            return;
        }
        for (_, child) in node.rows().iter().take_while(|_| height > 0) {
            free_since(Node(child), height - 1, generation);
        }
        drop(node.into_block());
    }
}

impl<'t> Position<'t> {
    pub(super) const NONE: Self = Self::only(Rows::NONE);

    pub(super) const fn only(rows: Rows<'t>) -> Self {
        let (beyond, unfetched) = (Rows::NONE, Rows::NONE);
        Self {
            rows,
            beyond,
            unfetched,
        }
    }

    /// All of the next leaf, if it is under the same branch.
    #[inline]
    pub(super) fn next_leaf(mut self, backwards: bool) -> Option<Self> {
        let leaf = Node(self.beyond.pop(backwards)?.1);
        // The further a scan has come, the further it is likely to go.
        let lead_max = LEAVES_AHEAD_MAX * self.beyond.stride();
        for _ in 0..2 {
            if self.unfetched.words().len() + lead_max > self.beyond.words().len()
                && let Some((_, next)) = self.unfetched.pop(backwards)
            {
                Node(next).prefetch();
            }
        }
        // SAFETY: `seek` took `beyond` from a branch above leaves, which is alive during `'t`.
        self.rows = unsafe { leaf.rows() };
        Some(self)
    }
}
