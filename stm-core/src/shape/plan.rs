//! Matching the shape that wrote some bytes with the shape that is to read them.

use std::collections::HashMap;

use super::error::Mismatch;
use super::graph::{Member, Node, NodeId, Presence, ROOT, SeqKind, Shape, Style};
use super::scalar::Scalar;

/// Two hostile shapes could pair every node with every other.
const LINKS_MAX: usize = 1 << 20;

/// Which differences between two shapes are resolved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rules {
    /// Those that lose nothing: a new field with a default, a new variant, another order, a rename
    /// by alias, and a wider number.
    Stored,
    /// The same, and a set is read as a list. A variant that the reader lacks fails only the values
    /// that use it.
    Arguments,
    /// Those too, and a list is read as a set. Fields that the reader lacks are ignored, and a
    /// narrower number fails only the values that do not fit.
    Results,
}

/// Which part of one shape is read as which part of another.
#[derive(Clone)]
pub(crate) struct Plan {
    pub(super) written: Shape,
    pub(super) own: Shape,
    /// The first is the pair of the roots.
    pub(super) pairs: Vec<Pair>,
    /// Whether the written shape is. If not, the plan moves nothing.
    pub(super) is_walkable: bool,
    /// Every written value has the same bytes and fingerprint for the reader.
    pub(crate) is_verbatim: bool,
}

#[derive(Clone)]
pub(super) struct Pair {
    pub(super) written: NodeId,
    pub(super) own: NodeId,
    /// One for each child of the written node. `None` if the reader lacks it.
    pub(super) links: Vec<Option<Link>>,
    /// The pair through which this one was found, and the position of its link there.
    parent: Option<(usize, usize)>,
}

#[derive(Clone, Copy)]
pub(super) struct Link {
    /// Among the children of the reader's node.
    pub(super) position: usize,
    pub(super) pair: usize,
}

/// For each written child, its position among the reader's.
type Positions = Vec<Option<usize>>;

/// What is allowed in one plan.
#[derive(Clone, Copy)]
struct Matcher {
    rules: Rules,
    /// A reader's own code supplies defaults. A projection has none to write.
    has_defaults: bool,
}

impl Plan {
    /// `root` begins the path in a message.
    pub(crate) fn new(
        written: &Shape,
        own: &Shape,
        rules: Rules,
        root: &str,
    ) -> Result<Self, Mismatch> {
        Self::build(
            written,
            own,
            root,
            Matcher {
                rules,
                has_defaults: true,
            },
        )
    }

    pub(super) fn projecting(own: &Shape, onto: &Shape) -> Result<Self, Mismatch> {
        Self::build(
            own,
            onto,
            "value",
            Matcher {
                rules: Rules::Results,
                has_defaults: false,
            },
        )
    }

    fn build(written: &Shape, own: &Shape, root: &str, matcher: Matcher) -> Result<Self, Mismatch> {
        let pair = |written, own, parent| Pair {
            written,
            own,
            links: Vec::new(),
            parent,
        };
        let mut plan = Self {
            written: written.clone(),
            own: own.clone(),
            pairs: vec![pair(ROOT, ROOT, None)],
            is_walkable: written.is_walkable(),
            is_verbatim: false,
        };
        let mut numbers = HashMap::from([((ROOT, ROOT), 0)]);
        let (mut next, mut links) = (0, 0);
        while let Some(current) = plan.pairs.get(next) {
            let (from, to) = (&written[current.written], &own[current.own]);
            let positions =
                (matcher.positions(from, to)).map_err(|why| plan.mismatch(next, root, &why))?;
            let (from, to) = (from.children(), to.children());
            links += from.len() + to.len();
            if links > LINKS_MAX {
                return Err(plan.mismatch(0, root, "is too large to compare"));
            }
            for (child, position) in positions.into_iter().enumerate() {
                let link = position.map(|position| {
                    let pair = *numbers
                        .entry((from[child], to[position]))
                        .or_insert_with(|| {
                            plan.pairs
                                .push(pair(from[child], to[position], Some((next, child))));
                            plan.pairs.len() - 1
                        });
                    Link { position, pair }
                });
                plan.pairs[next].links.push(link);
            }
            next += 1;
        }
        plan.is_verbatim = plan.pairs.iter().all(|pair| plan.keeps_bytes(pair));
        let unmoved = if matcher.has_defaults {
            plan.is_verbatim
        } else {
            plan.is_identical()
        };
        if !plan.is_walkable && !unmoved {
            let opaque = written.opaque_paths_from(root).join("`, `");
            let why = format!(
                "has changed around `{opaque}`, which could not be traced; first deploy the old type with a `schema.sample(..)`"
            );
            return Err(plan.mismatch(0, root, &why));
        }
        Ok(plan)
    }

    fn mismatch(&self, mut pair: usize, root: &str, why: &str) -> Mismatch {
        let mut segments = Vec::new();
        while let Some((parent, position)) = self.pairs[pair].parent {
            segments.push(self.written[self.pairs[parent].written].segment(position));
            pair = parent;
        }
        let path: String = segments.into_iter().rev().collect();
        let Self { written, own, .. } = self;
        Mismatch(format!(
            "`{root}{path}` {why} (it is written as `{written}` and read as `{own}`)"
        ))
    }

    /// Whether the plan is verbatim in both directions: the reader has no further variants.
    pub(crate) fn is_identical(&self) -> bool {
        let has_no_more = |pair: &Pair| match &self.written[pair.written] {
            Node::Opaque => true,
            Node::Unreadable => self.own[pair.own] == Node::Unreadable,
            _ => self.own[pair.own].children().len() == pair.links.len(),
        };
        self.is_verbatim && self.pairs.iter().all(has_no_more)
    }

    /// Whether the items of a `BTreeSet` or a `BinaryHeap` have changed, so that the reader may
    /// sort them otherwise.
    pub(crate) fn may_reorder(&self) -> bool {
        let is_sorted = |pair: &&Pair| {
            matches!(
                self.written[pair.written],
                Node::Seq(SeqKind::BTreeSet | SeqKind::BinaryHeap, _)
            )
        };
        let mut pending: Vec<&Pair> = self.pairs.iter().filter(is_sorted).collect();
        let mut seen = vec![false; self.pairs.len()];
        while let Some(pair) = pending.pop() {
            if !self.keeps_bytes(pair) {
                return true;
            }
            let children = pair.links.iter().flatten().map(|link| link.pair);
            let unseen = children.filter(|&child| !std::mem::replace(&mut seen[child], true));
            pending.extend(unseen.map(|child| &self.pairs[child]));
        }
        false
    }

    fn keeps_bytes(&self, pair: &Pair) -> bool {
        let same_node = match (&self.written[pair.written], &self.own[pair.own]) {
            (Node::Scalar(from), Node::Scalar(to)) => from == to,
            (Node::Seq(from, _), Node::Seq(to, _)) => from == to,
            (Node::Record(from, old), Node::Record(to, new)) => {
                (*from == Style::Tuple) == (*to == Style::Tuple) && old.len() == new.len()
            }
            _ => true,
        };
        same_node && pair.is_in_order()
    }
}

impl Pair {
    /// Whether the reader has each written child, at the same position.
    pub(super) fn is_in_order(&self) -> bool {
        let stays = |(position, link): (usize, &Option<Link>)| {
            link.is_some_and(|link| link.position == position)
        };
        self.links.iter().enumerate().all(stays)
    }
}

impl Matcher {
    /// An error completes a sentence that begins with the path.
    fn positions(self, from: &Node, to: &Node) -> Result<Positions, String> {
        match (from, to) {
            (Node::Opaque | Node::Unreadable, _) => Ok(Vec::new()),
            (_, Node::Opaque) => Err("cannot be traced without a `schema.sample(..)`".into()),
            (Node::Scalar(from), Node::Scalar(to)) if self.converts(*from, *to) => Ok(Vec::new()),
            (Node::Option(_), Node::Option(_)) => Ok(vec![Some(0)]),
            (Node::Seq(from, _), Node::Seq(to, _)) if self.collects(*from, *to) => {
                Ok(vec![Some(0)])
            }
            (Node::Map(..), Node::Map(..)) => Ok(vec![Some(0), Some(1)]),
            (Node::Enum(from), Node::Enum(to)) => {
                let positions = by_name(from, to)?;
                match positions.iter().position(Option::is_none) {
                    Some(gone) if self.rules == Rules::Stored => {
                        Err(format!("has lost the variant `{}`", from[gone].label(gone)))
                    }
                    _ => Ok(positions),
                }
            }
            (Node::Record(from_style, old), Node::Record(to_style, new)) => {
                let styles = [*from_style, *to_style];
                let positions = if styles == [Style::Named; 2] {
                    by_name(old, new)?
                } else if styles.contains(&Style::Named) && !old.is_empty() && !new.is_empty() {
                    return Err(changed(from, to));
                } else if styles.contains(&Style::Tuple) && old.len() != new.len() {
                    return Err(format!(
                        "has changed from {} elements to {}",
                        old.len(),
                        new.len()
                    ));
                } else {
                    (0..old.len())
                        .map(|n| (n < new.len()).then_some(n))
                        .collect()
                };
                self.check_fields(old, new, &positions).map(|()| positions)
            }
            _ => Err(changed(from, to)),
        }
    }

    fn converts(self, from: Scalar, to: Scalar) -> bool {
        let may_fit = to.widens_to(from) || (from.range().is_some() && to.range().is_some());
        from.widens_to(to) || (self.rules == Rules::Results && may_fit)
    }

    /// A set drops repeats and order, and a `HashSet` is written in another order by each replica.
    fn collects(self, from: SeqKind, to: SeqKind) -> bool {
        let is_set = matches!(from, SeqKind::BTreeSet | SeqKind::HashSet);
        match self.rules {
            Rules::Stored => from == to,
            Rules::Arguments => from == to || to == SeqKind::List || is_set,
            Rules::Results => true,
        }
    }

    fn check_fields(
        self,
        old: &[Member],
        new: &[Member],
        positions: &Positions,
    ) -> Result<(), String> {
        if self.rules != Rules::Results
            && let Some(gone) = positions.iter().position(Option::is_none)
        {
            return Err(format!("has lost the field `{}`", old[gone].label(gone)));
        }
        let mut is_added = vec![true; new.len()];
        positions
            .iter()
            .flatten()
            .for_each(|&position| is_added[position] = false);
        for (position, field) in new.iter().enumerate().filter(|field| is_added[field.0]) {
            let lack = match field.presence {
                _ if !self.has_defaults => "no value to write",
                Presence::Defaulted => continue,
                Presence::Required => "no `#[serde(default)]`",
                Presence::Unknown => "no default that can be traced without a `schema.sample(..)`",
            };
            return Err(format!(
                "has gained the field `{}`, which has {lack}",
                field.label(position)
            ));
        }
        Ok(())
    }
}

/// Members match if they share a name or an alias.
fn by_name(old: &[Member], new: &[Member]) -> Result<Positions, String> {
    let named = new.iter().enumerate();
    let named: HashMap<_, _> = named
        .flat_map(|(position, member)| member.names.iter().map(move |name| (name, position)))
        .collect();
    let mut is_taken = vec![false; new.len()];
    let find = |member: &Member| {
        let mut found = member.names.iter().filter_map(|name| named.get(name));
        let Some(&position) = found.next() else {
            return Ok(None);
        };
        if found.any(|&other| other != position) || std::mem::replace(&mut is_taken[position], true)
        {
            return Err(format!(
                "has aliases that give `{}` more than one match",
                member.names.join("|")
            ));
        }
        Ok(Some(position))
    };
    old.iter().map(find).collect()
}

fn changed(from: &Node, to: &Node) -> String {
    let [from, to] = [from, to].map(|node| match node {
        Node::Scalar(scalar) => scalar.to_string(),
        Node::Option(_) => "an Option".into(),
        Node::Seq(SeqKind::List, _) => "a list".into(),
        Node::Seq(set, _) => format!("a {set:?}"),
        Node::Map(..) => "a map".into(),
        Node::Record(Style::Named, _) => "a struct".into(),
        Node::Record(..) => "a tuple".into(),
        Node::Enum(_) => "an enum".into(),
        Node::Unreadable | Node::Opaque => "a type that postcard cannot read".into(),
    });
    format!("has changed from {from} to {to}")
}
