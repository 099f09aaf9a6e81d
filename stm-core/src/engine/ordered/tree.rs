//! A persistent B+-tree from keys to words. A clone shares all its nodes, and a write copies those
//! on its path that are shared.
//!
//! Its shape depends on its history, so nothing that replicas compare may depend on its shape.

#![deny(unsafe_code)]

use std::hint::black_box;
use std::sync::Arc;

use super::rows::{Block, Rows};
use super::span::{Side, Span};
use crate::value::key::Key;

/// Copying a branch counts a reference to each child, so a wider one would slow commits down.
const CHILDREN_MAX: usize = 32;

#[derive(Clone)]
pub(crate) struct Tree(Node);

#[derive(Clone)]
pub(super) enum Node {
    Leaf(Block),
    Branch(Arc<Branch>),
}

#[derive(Clone)]
pub(super) struct Branch {
    /// For each child, a key that is above all those before the child and above none in it.
    fences: Block,
    children: Vec<Node>,
}

/// Rows of one leaf, and the leaves beyond it under the same branch.
#[derive(Clone, Copy)]
pub(super) struct Position<'t> {
    pub(super) rows: Rows<'t>,
    pub(super) beyond: &'t [Node],
}

impl Default for Tree {
    fn default() -> Self {
        Self(Node::Leaf(Block::of(std::iter::empty())))
    }
}

impl Tree {
    #[inline]
    pub(crate) fn get(&self, key: &Key) -> Option<u64> {
        let (mut node, key) = (&self.0, &**key);
        loop {
            match node {
                Node::Leaf(leaf) => return leaf.rows().touch().find(key).1,
                Node::Branch(branch) => node = &branch.children[branch.child_with(key)],
            }
        }
    }

    /// Sets or removes a key, and returns its old word. Adds the size of what it copies to `copied`.
    pub(crate) fn set(&mut self, key: &Key, word: Option<u64>, copied: &mut u64) -> Option<u64> {
        let old = self.0.set(key, word, copied);
        if self.0.is_overfull() {
            let mut root = Branch {
                fences: Block::of(std::iter::once((&[][..], 0))),
                children: vec![self.0.clone()],
            };
            root.split(0);
            self.0 = Node::Branch(Arc::new(root));
        } else if let Node::Branch(root) = &self.0
            && let [only] = &root.children[..]
        {
            self.0 = only.clone();
        }
        old
    }

    /// The first rows past the near end of `span`, for a scan in that direction.
    pub(super) fn seek(&self, span: &Span, backwards: bool) -> Position<'_> {
        self.0.seek(span, backwards).unwrap_or(Position::NONE)
    }
}

impl<'t> Position<'t> {
    pub(super) const NONE: Self = Self {
        rows: Rows::NONE,
        beyond: &[],
    };

    /// All of the next leaf, if it is under the same branch.
    #[inline]
    pub(super) fn next_leaf(self, backwards: bool) -> Option<Self> {
        let (next, beyond) = match backwards {
            false => self.beyond.split_first()?,
            true => self.beyond.split_last()?,
        };
        let rows = next.block().rows().touch();
        Some(Self { rows, beyond })
    }
}

impl Node {
    /// A row for each entry or child.
    #[inline]
    fn block(&self) -> &Block {
        match self {
            Self::Leaf(leaf) => leaf,
            Self::Branch(branch) => &branch.fences,
        }
    }

    fn children(&self) -> &[Self] {
        match self {
            Self::Leaf(_) => &[],
            Self::Branch(branch) => &branch.children,
        }
    }

    /// With no children it is a leaf.
    fn new(block: Block, children: Vec<Self>) -> Self {
        if children.is_empty() {
            return Self::Leaf(block);
        }
        Self::Branch(Arc::new(Branch {
            fences: block,
            children,
        }))
    }

    fn capacity(&self) -> usize {
        match self {
            Self::Leaf(leaf) => leaf.capacity(),
            Self::Branch(_) => CHILDREN_MAX,
        }
    }

    fn is_overfull(&self) -> bool {
        self.block().rows().len() > self.capacity()
    }

    fn is_underfull(&self) -> bool {
        self.block().rows().len() < self.capacity() / 4
    }

    fn set(&mut self, key: &[u64], word: Option<u64>, copied: &mut u64) -> Option<u64> {
        match self {
            Self::Leaf(leaf) => {
                *copied += leaf.shared_bytes() as u64;
                let (at, old) = leaf.rows().touch().find(key);
                let replaced = at..at + usize::from(old.is_some());
                *leaf = leaf.spliced(replaced, word.map(|word| (key, word)));
                old
            }
            Self::Branch(branch) => {
                if Arc::strong_count(branch) > 1 {
                    *copied += size_of_val(&branch.children[..]) as u64;
                }
                let branch = Arc::make_mut(branch);
                let at = branch.child_with(key);
                let old = branch.children[at].set(key, word, copied);
                if word.is_none() && branch.children[at].is_underfull() {
                    branch.merge(at.saturating_sub(1));
                } else {
                    branch.split(at);
                }
                old
            }
        }
    }

    fn seek(&self, span: &Span, backwards: bool) -> Option<Position<'_>> {
        let near = if backwards { &span.end } else { &span.start };
        let Self::Branch(branch) = self else {
            let rows = self.block().rows().touch();
            let (before, after) = rows.split(rows.rank_of(near));
            let rows = if backwards { before } else { after };
            return (!rows.is_empty()).then_some(Position { rows, beyond: &[] });
        };
        let (rank, children) = (branch.fences.rows().rank_of(near), &branch.children);
        let within = |at: usize| {
            let mut found = children[at].seek(span, backwards)?;
            if let Self::Leaf(_) = children[at] {
                found.beyond = match backwards {
                    false => &children[at + 1..],
                    true => &children[..at],
                };
            }
            Some(found)
        };
        match backwards {
            false => (rank.saturating_sub(1)..children.len()).find_map(within),
            true => (0..rank).rev().find_map(within),
        }
    }
}

impl Branch {
    #[inline(always)]
    fn child_with(&self, key: &[u64]) -> usize {
        // The children are fetched while the fences are searched.
        let lines = self.children.iter().step_by(2);
        black_box(lines.filter(|it| matches!(it, Node::Leaf(_))).count());
        self.fences.rows().touch().rank(key, Side::After) - 1
    }

    /// Halves a child until its parts fit. One wide key can make a leaf many times too large.
    fn split(&mut self, at: usize) {
        let child = &self.children[at];
        if !child.is_overfull() {
            return;
        }
        let (rows, children) = (child.block().rows(), child.children());
        let half = rows.len() / 2;
        let (rows, children) = (rows.split(half), children.split_at(children.len() / 2));
        let left = Node::new(Block::of(rows.0.iter()), children.0.to_vec());
        let right = Node::new(Block::of(rows.1.iter()), children.1.to_vec());
        let fence = rows.1.peek(false).map(|(key, _)| (key, 0));
        self.fences = self.fences.spliced(at + 1..at + 1, fence);
        self.children.splice(at..=at, [left, right]);
        self.split(at + 1);
        self.split(at);
    }

    /// Joins a child with the next, and splits them again if they are too much for one.
    fn merge(&mut self, at: usize) {
        let [left, right] = [at, at + 1].map(|at| &self.children[at]);
        let rows = left.block().rows().iter();
        let block = Block::of(rows.chain(right.block().rows().iter()));
        let joined = Node::new(block, [left.children(), right.children()].concat());
        self.fences = self.fences.spliced(at + 1..at + 2, None);
        self.children.splice(at..=at + 1, [joined]);
        self.split(at);
    }
}
