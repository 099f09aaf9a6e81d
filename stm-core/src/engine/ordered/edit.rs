//! Making the next version of a tree.
//!
//! A write copies the nodes on its path that are of an earlier generation. Those of its own are not
//! shared yet, so it changes or frees them at once.

use std::ops::Range;

use smallvec::SmallVec;

use super::Entry;
use super::node::{Generation, Node};
use super::rows::Rows;
use super::span::Side;
use super::spares::Spares;
use super::tree::{Tree, free_since};
use crate::value::key::{Key, trimmed};

type Nodes = SmallVec<[Node; 4]>;

/// A version that is being made. Dropping it leaves the one before as it was.
pub(crate) struct Edit {
    tree: Tree,
    replaced: Nodes,
}

/// The nodes that a version has and the next one lacks. Dropping it frees them.
#[derive(Default)]
pub(crate) struct Replaced(Nodes);

impl Tree {
    /// # Safety
    /// This is the newest version, and stays so until the edit is finished or dropped.
    pub(crate) unsafe fn edit(&self) -> Edit {
        let generation = self.generation.next();
        Edit {
            tree: Tree {
                generation,
                ..*self
            },
            replaced: Nodes::new(),
        }
    }

    /// Sets a key in the first version, before any other is made. Returns its old word.
    pub(crate) fn fill(&mut self, key: &Key, word: u64) -> Option<u64> {
        assert!(self.generation == Generation::default());
        self.set(key, Some(word), &mut Nodes::new(), &mut Spares::none())
    }

    /// Nobody else may have seen the nodes of this generation.
    fn set(
        &mut self,
        key: &Key,
        word: Option<u64>,
        replaced: &mut Nodes,
        spares: &mut Spares,
    ) -> Option<u64> {
        let generation = self.generation;
        let mut copier = Copier {
            generation,
            replaced,
            spares,
        };
        // SAFETY: the root is alive and has this height, and each step gives the next live root.
        unsafe {
            let old;
            (self.root, old) = copier.set(self.root, self.height, key, word);
            while self.root.rows().is_overfull() {
                let parent = copier.pack(std::iter::once((&[][..], self.root.0)));
                self.root = copier.adopt(parent, 0..1, self.root);
                self.height += 1;
            }
            while self.height > 0 && self.root.rows().is_single() {
                let child = Node(self.root.rows().word(0));
                copier.discard(std::mem::replace(&mut self.root, child));
                self.height -= 1;
            }
            old
        }
    }
}

impl Edit {
    /// Sets or removes a key, and returns its old word.
    pub(crate) fn set(&mut self, key: &Key, word: Option<u64>, spares: &mut Spares) -> Option<u64> {
        self.tree.set(key, word, &mut self.replaced, spares)
    }

    /// # Safety
    /// The replaced nodes are kept for as long as any earlier version is read.
    pub(crate) unsafe fn finish(mut self) -> (Tree, Replaced) {
        let finished = (
            Tree { ..self.tree },
            Replaced(std::mem::take(&mut self.replaced)),
        );
        std::mem::forget(self);
        finished
    }
}

impl Drop for Edit {
    fn drop(&mut self) {
        // SAFETY: nobody else has seen the nodes of this generation, and the others are alive.
        unsafe { free_since(self.tree.root, self.tree.height, self.tree.generation) };
    }
}

impl Replaced {
    pub(crate) fn size_bytes(&self) -> u64 {
        // SAFETY: we own them.
        self.0
            .iter()
            .map(|node| unsafe { node.size_bytes() } as u64)
            .sum()
    }

    pub(super) fn recycle(&mut self, spares: &mut Spares) {
        for node in self.0.drain(..) {
            // SAFETY: `Edit::finish` was promised that nobody reads them any more.
            spares.keep(unsafe { node.into_block() });
        }
    }
}

impl Drop for Replaced {
    fn drop(&mut self) {
        self.recycle(&mut Spares::none());
    }
}

/// Each of its unsafe methods needs live nodes. It uses them up, and returns what takes their place.
struct Copier<'a> {
    generation: Generation,
    replaced: &'a mut Nodes,
    spares: &'a mut Spares,
}

impl Copier<'_> {
    /// Also returns the key's old word. The node that it returns may be too full or too empty.
    unsafe fn set(
        &mut self,
        node: Node,
        height: u32,
        key: &[u64],
        word: Option<u64>,
    ) -> (Node, Option<u64>) {
        // SAFETY: the node is alive, and so are its children. None is used after it is used up.
        unsafe {
            let rows = node.rows();
            if height == 0 {
                let (at, old) = rows.find(key);
                let leaf = match (old, word) {
                    (None, None) => node,
                    (Some(_), Some(word)) => self.with_word(node, at, word),
                    (None, Some(word)) => self.splice(node, at..at, Some((key, word)).into_iter()),
                    (Some(_), None) => self.splice(node, at..at + 1, std::iter::empty()),
                };
                return (leaf, old);
            }
            let at = rows.rank(key, Side::After) - 1;
            let (child, old) = self.set(Node(rows.word(at)).prefetch(), height - 1, key, word);
            if word.is_some() || !child.rows().is_underfull() || rows.is_single() {
                return (self.adopt(node, at..at + 1, child), old);
            }
            let (first, pair) = match at {
                0 => (0, [child, Node(rows.word(1))]),
                _ => (at - 1, [Node(rows.word(at - 1)), child]),
            };
            let joined = self.pack(pair[0].rows().iter().chain(pair[1].rows().iter()));
            pair.into_iter().for_each(|it| self.discard(it));
            (self.adopt(node, first..first + 2, joined), old)
        }
    }

    /// Puts `child` in the place of some children of `branch`, cut into as many parts as it needs.
    /// One wide key can make a node many times too large.
    unsafe fn adopt(&mut self, branch: Node, place: Range<usize>, child: Node) -> Node {
        // SAFETY: the rows of each node are used only before it is used up.
        unsafe {
            let rows = child.rows();
            if place.len() == 1 && !rows.is_overfull() {
                return self.with_word(branch, place.start, child.0);
            }
            let count = rows.len().div_ceil(rows.words_max() / rows.stride()).max(1);
            let first_fence = branch.rows().split(place.start).1.peek(false);
            let part = |index: usize| {
                let [start, end] = [index, index + 1].map(|it| it * rows.len() / count);
                let rows = rows.split(end).0.split(start).1;
                let fence = if index == 0 {
                    first_fence
                } else {
                    rows.peek(false)
                };
                (fence.expect("no part is empty").0, self.pack(rows.iter()).0)
            };
            let parts = SmallVec::<[Entry<'_>; 2]>::from_iter((0..count).map(part));
            let spliced = self.spliced(branch.rows(), place, parts.iter().copied());
            drop(parts);
            self.discard(branch);
            self.discard(child);
            spliced
        }
    }

    #[inline]
    unsafe fn with_word(&mut self, mut node: Node, row: usize, word: u64) -> Node {
        // SAFETY: only a node of this generation is changed.
        unsafe {
            if node.generation() != self.generation {
                self.replaced.push(node);
                node = self.spliced(node.rows(), 0..0, std::iter::empty());
            }
            node.set_word(row, word);
        }
        node
    }

    unsafe fn splice<'e>(
        &mut self,
        node: Node,
        place: Range<usize>,
        entries: impl Iterator<Item = Entry<'e>> + Clone,
    ) -> Node {
        // SAFETY: the rows are copied before the node is given up.
        unsafe {
            let spliced = self.spliced(node.rows(), place, entries);
            self.discard(node);
            spliced
        }
    }

    /// A copy of `rows` with `entries` in the place of some.
    fn spliced<'e>(
        &mut self,
        rows: Rows<'e>,
        place: Range<usize>,
        entries: impl Iterator<Item = Entry<'e>> + Clone,
    ) -> Node {
        let (before, after) = (rows.split(place.start).0, rows.split(place.end).1);
        if entries
            .clone()
            .any(|(key, _)| trimmed(key).len() >= rows.stride())
        {
            return self.pack(before.iter().chain(entries).chain(after.iter()));
        }
        let kept = [before.words(), after.words()];
        Node::new((self.generation, self.spares), rows.stride(), kept, entries)
    }

    /// A node that is as wide as the widest of `entries`.
    fn pack<'e>(&mut self, entries: impl Iterator<Item = Entry<'e>> + Clone) -> Node {
        let widths = entries.clone().map(|(key, _)| trimmed(key).len());
        let stride = widths.fold(1, usize::max) + 1;
        Node::new((self.generation, self.spares), stride, [&[]; 2], entries)
    }

    unsafe fn discard(&mut self, node: Node) {
        // SAFETY: nobody else has seen a node of this generation.
        unsafe {
            match node.generation() == self.generation {
                true => self.spares.keep(node.into_block()),
                false => self.replaced.push(node),
            }
        }
    }
}
