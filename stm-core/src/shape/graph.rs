//! A shape is a graph of nodes, with a cycle where its type is recursive.
//!
//! Shapes are stored and sent as postcard, so the order of every field and variant here is a format.

use std::collections::HashMap;
use std::ops::Index;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::scalar::Scalar;

/// What a type looks like to postcard, with the names of its fields and variants.
///
/// The names of types and the newtypes around them are left out, so they can change freely.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "Vec<Node>", into = "Vec<Node>")]
pub struct Shape(Arc<[Node]>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct NodeId(pub(super) usize);

pub(crate) const ROOT: NodeId = NodeId(0);

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Node {
    Scalar(Scalar),
    Option(NodeId),
    /// A byte string is a list of `u8`.
    Seq(SeqKind, NodeId),
    Map(NodeId, NodeId),
    Record(Style, Vec<Member>),
    Enum(Vec<Member>),
    /// Postcard can read no value of it, as with an untagged enum.
    Unreadable,
    /// Tracing could not reach it.
    Opaque,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum SeqKind {
    List,
    BTreeSet,
    HashSet,
    BinaryHeap,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Style {
    /// A tuple or an array. Its length is part of its fingerprint.
    Tuple,
    /// A tuple struct, or with no fields a unit.
    Positional,
    Named,
}

/// A field or a variant.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Member {
    /// The name and its aliases, or none for a field that has only a position.
    pub(super) names: Vec<String>,
    pub(super) presence: Presence,
    pub(super) node: NodeId,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Presence {
    Required,
    Defaulted,
    /// An earlier field rejects every sample, which hides whether this one has a default.
    Unknown,
}

impl Member {
    /// The name, or else the position.
    pub(super) fn label(&self, position: usize) -> String {
        (self.names.first().cloned()).unwrap_or_else(|| position.to_string())
    }
}

impl Node {
    pub(super) const UNIT: Self = Self::Record(Style::Positional, Vec::new());

    pub(super) fn children(&self) -> Vec<NodeId> {
        match self {
            Self::Option(inner) | Self::Seq(_, inner) => vec![*inner],
            Self::Map(key, value) => vec![*key, *value],
            Self::Record(_, members) | Self::Enum(members) => {
                members.iter().map(|member| member.node).collect()
            }
            Self::Scalar(_) | Self::Unreadable | Self::Opaque => Vec::new(),
        }
    }

    /// What a path gains on the way to the child at `position`.
    pub(super) fn segment(&self, position: usize) -> String {
        match self {
            Self::Record(_, members) => format!(".{}", members[position].label(position)),
            Self::Enum(members) => format!("::{}", members[position].label(position)),
            Self::Map(..) if position == 0 => "[key]".into(),
            Self::Map(..) | Self::Seq(..) => "[]".into(),
            _ => String::new(),
        }
    }

    fn renumbered(&self, mut new: impl FnMut(NodeId) -> NodeId) -> Self {
        let mut node = self.clone();
        match &mut node {
            Self::Option(inner) | Self::Seq(_, inner) => *inner = new(*inner),
            Self::Map(key, value) => (*key, *value) = (new(*key), new(*value)),
            Self::Record(_, members) | Self::Enum(members) => {
                (members.iter_mut()).for_each(|member| member.node = new(member.node));
            }
            Self::Scalar(_) | Self::Unreadable | Self::Opaque => {}
        }
        node
    }
}

impl Shape {
    /// Merges the nodes that nothing tells apart and numbers the rest breadth first, so that types
    /// of one structure have one shape however they are declared.
    pub(super) fn canonical(nodes: &[Node]) -> Self {
        let (mut classes, mut count) = (vec![ROOT; nodes.len()], 1);
        loop {
            let mut seen = HashMap::new();
            let refine = |node: &Node| {
                let next = NodeId(seen.len());
                *seen
                    .entry(node.renumbered(|id| classes[id.0]))
                    .or_insert(next)
            };
            classes = nodes.iter().map(refine).collect();
            if std::mem::replace(&mut count, seen.len()) == seen.len() {
                break;
            }
        }
        let (mut order, mut numbers) = (vec![ROOT], HashMap::from([(classes[0], ROOT)]));
        let mut merged = Vec::new();
        while let Some(next) = order.get(merged.len()) {
            merged.push(nodes[next.0].renumbered(|id| {
                *numbers.entry(classes[id.0]).or_insert_with(|| {
                    order.push(id);
                    NodeId(order.len() - 1)
                })
            }));
        }
        Self(merged.into())
    }

    /// The shape of `((K, V), Vec<(K, V)>)` as a struct, which is how a map stores a bucket.
    pub(crate) fn bucket(key: &Self, value: &Self) -> Self {
        let record = |style, ids: [usize; 2]| {
            let member = |id| Member {
                names: Vec::new(),
                presence: Presence::Required,
                node: NodeId(id),
            };
            Node::Record(style, ids.map(member).into())
        };
        let starts = [3, 3 + key.0.len()];
        let mut nodes = vec![
            record(Style::Positional, [1, 2]),
            record(Style::Tuple, starts),
            Node::Seq(SeqKind::List, NodeId(1)),
        ];
        for (part, start) in [key, value].into_iter().zip(starts) {
            let moved = |node: &Node| node.renumbered(|id| NodeId(start + id.0));
            nodes.extend(part.0.iter().map(moved));
        }
        Self(nodes.into())
    }

    /// Whether some part of the type could not be traced.
    pub fn is_opaque(&self) -> bool {
        self.0.contains(&Node::Unreadable) || !self.is_walkable()
    }

    /// Whether the shape alone tells where each value ends.
    pub(crate) fn is_walkable(&self) -> bool {
        !self.0.contains(&Node::Opaque)
    }

    /// The parts that could not be traced, as in `value.pair.1`.
    pub fn opaque_paths(&self) -> Vec<String> {
        self.opaque_paths_from("value")
    }

    pub(crate) fn opaque_paths_from(&self, root: &str) -> Vec<String> {
        /// These bound what a hostile shape can ask for.
        const PATHS_MAX: usize = 100;
        const PATH_BYTES_MAX: usize = 1000;
        let (mut paths, mut seen) = (Vec::new(), vec![false; self.0.len()]);
        let mut pending = vec![(ROOT, root.to_owned())];
        while paths.len() < PATHS_MAX
            && let Some((id, path)) = pending.pop()
        {
            let node = &self[id];
            if matches!(node, Node::Opaque | Node::Unreadable) {
                paths.push(path);
            } else if !std::mem::replace(&mut seen[id.0], true) {
                for (position, child) in node.children().into_iter().enumerate().rev() {
                    let mut path = path.clone() + &node.segment(position);
                    path.truncate(path.floor_char_boundary(PATH_BYTES_MAX));
                    path.shrink_to_fit();
                    pending.push((child, path));
                }
            }
        }
        paths
    }

    pub(super) fn has_aliases(&self) -> bool {
        self.0.iter().any(|node| match node {
            Node::Record(_, members) | Node::Enum(members) => {
                members.iter().any(|member| member.names.len() > 1)
            }
            _ => false,
        })
    }
}

impl Index<NodeId> for Shape {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.0[id.0]
    }
}

impl TryFrom<Vec<Node>> for Shape {
    type Error = &'static str;

    fn try_from(nodes: Vec<Node>) -> Result<Self, Self::Error> {
        let is_valid = |node: &Node| {
            let (members, named) = match node {
                Node::Record(style, members) => (&members[..], *style == Style::Named),
                Node::Enum(members) => (&members[..], true),
                _ => (&[][..], false),
            };
            members
                .iter()
                .all(|member| member.names.is_empty() != named)
                && node.children().iter().all(|id| id.0 < nodes.len())
        };
        if nodes.is_empty() || !nodes.iter().all(is_valid) {
            return Err("a shape lacks a node or a name");
        }
        Ok(Self(nodes.into()))
    }
}

impl From<Shape> for Vec<Node> {
    fn from(shape: Shape) -> Self {
        shape.0.to_vec()
    }
}
