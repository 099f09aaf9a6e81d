//! Finding the shape of a type by probing its `Deserialize`, place by place.
//!
//! To reach an element, a probe must first give valid values for the elements before it. So each
//! place is traced together with *examples*: encoded values that it accepts. A recursive type meets
//! itself before it has any, and is traced again once it has.

use std::collections::{HashMap, HashSet};
use std::panic::catch_unwind;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::fingerprint::fingerprint;
use super::graph::{Member, Node, NodeId, Presence, SeqKind, Shape, Style};
use super::pass::{Name, State};
use super::probe::{Answer, Form, Label, Question, Request, Step, ask};
use super::samples::{Samples, plausible};
use super::scalar::Scalar;
use crate::wire::put_varint;

/// Whatever lies beyond one of these limits is opaque.
const PATH_STEPS_MAX: usize = 128;
const NODES_MAX: usize = 1 << 16;
/// Serde's tuples end here, so a longer one is an array, and one element stands for all.
const TUPLE_LEN_MAX: usize = 16;
/// One visitor with state may serve a few nested containers. More repeats than this are recursion.
const REPEATS_MAX: usize = 4;

/// Names that `Serialize` writes, with the names of their types. All others are aliases.
type Written = HashSet<(Name, Name)>;

/// Whether a type's fingerprint can be computed from its shape. The order is part of a layout's format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Regular {
    No,
    Yes,
    /// Some part of the type has no example on which to check it.
    Unknown,
}

impl Regular {
    /// For a whole that has these two parts.
    pub(crate) fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::No, _) | (_, Self::No) => Self::No,
            (Self::Yes, Self::Yes) => Self::Yes,
            _ => Self::Unknown,
        }
    }

    /// Whether the two may be of one type, of which only one program has a sample.
    pub(crate) fn is_alike(self, other: Self) -> bool {
        self == other || self == Self::Unknown || other == Self::Unknown
    }
}

impl Shape {
    /// Traces the `Deserialize` of `T`.
    pub fn of<T: DeserializeOwned>() -> Self {
        Self::traced::<T>(&Samples::default())
    }

    pub(crate) fn traced<T: DeserializeOwned>(samples: &Samples) -> Self {
        trace(ask::<T>, samples, &Written::new()).0
    }

    /// Also learns from `Serialize`: each name comes before its aliases, and
    /// [`Shape::fingerprint`] is compared with the type's own on every example.
    pub(crate) fn traced_both_ways<T: Serialize + DeserializeOwned>(
        samples: &Samples,
    ) -> (Self, Regular) {
        let (mut shape, examples, covers_all) = trace(ask::<T>, samples, &Written::new());
        let mut written = Written::new();
        let mut regular = match covers_all && shape.is_walkable() {
            true => Regular::Yes,
            false => Regular::Unknown,
        };
        for example in examples {
            let agrees = catch_unwind(std::panic::AssertUnwindSafe(|| {
                let value: T = postcard::from_bytes(&example).ok()?;
                State::new(&mut written).add(&value);
                let by_shape = shape.fingerprint(&postcard::to_stdvec(&value).ok()?).ok()?;
                Some(by_shape == fingerprint(&value))
            }));
            regular = regular.and(match agrees {
                Ok(Some(true)) => Regular::Yes,
                Ok(Some(false)) => Regular::No,
                _ => Regular::Unknown,
            });
        }
        if shape.has_aliases() {
            shape = trace(ask::<T>, samples, &written).0;
        }
        (shape, regular)
    }
}

type Ask = fn(&[Step], Question<'_>) -> Answer;
type Examples = Vec<Vec<u8>>;

/// The flag says whether every part of the type has an example.
fn trace(ask: Ask, samples: &Samples, written: &Written) -> (Shape, Examples, bool) {
    let mut known = HashMap::new();
    loop {
        let known_before = known.len();
        let mut tracer = Tracer {
            ask,
            samples,
            written,
            known: &mut known,
            path: Vec::new(),
            nodes: Vec::new(),
            named: HashMap::new(),
            enclosing: Vec::new(),
            lacks_example: false,
            has_endless_part: false,
        };
        let root = tracer.place();
        if !tracer.lacks_example || tracer.known.len() == known_before {
            return (
                Shape::canonical(&tracer.nodes),
                root.examples,
                !tracer.lacks_example,
            );
        }
    }
}

#[derive(Clone)]
struct Place {
    node: NodeId,
    /// Between them they use each variant that has one. The shortest is first.
    examples: Examples,
}

struct Tracer<'a> {
    ask: Ask,
    samples: &'a Samples,
    written: &'a Written,
    /// An example for each request that has had one, in this pass or an earlier one.
    known: &'a mut HashMap<Request, Vec<u8>>,
    path: Vec<Step>,
    nodes: Vec<Node>,
    named: HashMap<Request, NodeId>,
    enclosing: Vec<(Request, NodeId)>,
    lacks_example: bool,
    /// Some type holds itself without end, so that decoding it would overflow the stack.
    has_endless_part: bool,
}

impl Tracer<'_> {
    fn ask(&self, question: Question<'_>) -> Answer {
        (self.ask)(&self.path, question)
    }

    fn at<T>(&mut self, step: Step, work: impl FnOnce(&mut Self) -> T) -> T {
        self.path.push(step);
        let result = work(self);
        self.path.pop();
        result
    }

    fn request_at(&mut self, step: Step) -> Answer {
        self.at(step, |tracer| tracer.ask(Question::Request))
    }

    fn leaf(&mut self, node: Node) -> Place {
        self.nodes.push(node);
        Place {
            node: NodeId(self.nodes.len() - 1),
            examples: Vec::new(),
        }
    }

    /// Traces the place at the end of the path.
    fn place(&mut self) -> Place {
        let has_room = self.path.len() < PATH_STEPS_MAX && self.nodes.len() < NODES_MAX;
        let request = match self.ask(Question::Request) {
            Answer::Request(request) if has_room => request,
            answer => {
                self.has_endless_part |= answer == Answer::Reached;
                return self.leaf(Node::Opaque);
            }
        };
        let (node, candidates) = self
            .seen(request)
            .map_or_else(|| self.first_sight(request), |node| (node, Vec::new()));
        let mut examples: Examples = (candidates.into_iter())
            .filter(|bytes| self.ask(Question::Decode(bytes)) == Answer::Decoded(bytes.len()))
            .collect();
        examples.sort_by_key(Vec::len);
        if examples.is_empty() {
            let may_decode = self.may_decode(node, request.form);
            examples.extend(self.guess(request, may_decode));
        }
        match examples.first() {
            Some(example) => _ = self.known.entry(request).or_insert_with(|| example.clone()),
            None => self.lacks_example = true,
        }
        Place { node, examples }
    }

    /// The node of a type that has been met before.
    fn seen(&self, request: Request) -> Option<NodeId> {
        if !request.name.is_empty() {
            return self.named.get(&request).copied();
        }
        let unnamed = self
            .enclosing
            .iter()
            .rev()
            .take_while(|outer| outer.0.name.is_empty());
        let mut repeats = unnamed.filter(|outer| outer.0 == request);
        let nearest = repeats.next()?.1;
        (repeats.count() + 1 >= REPEATS_MAX).then_some(nearest)
    }

    fn first_sight(&mut self, request: Request) -> (NodeId, Examples) {
        let id = self.leaf(Node::Opaque).node;
        self.named.insert(request, id);
        self.enclosing.push((request, id));
        let (node, candidates) = match request.form {
            Form::Scalar(scalar) => (Node::Scalar(scalar), Vec::new()),
            Form::Bytes => {
                let byte = self.leaf(Node::Scalar(Scalar::U8)).node;
                (Node::Seq(SeqKind::List, byte), Vec::new())
            }
            Form::Unit => (Node::UNIT, Vec::new()),
            Form::Option => {
                let inner = self.at(Step::Some, Self::place);
                (Node::Option(inner.node), none_or_one(&[inner]))
            }
            Form::Seq(kind) => self.seq(kind),
            Form::Map => {
                let key = self.at(Step::Key, Self::place);
                let value = match self.nodes[key.node.0] {
                    Node::Unreadable => key.clone(),
                    _ => self.at(Step::Value(key.examples.first().cloned()), Self::place),
                };
                (Node::Map(key.node, value.node), none_or_one(&[key, value]))
            }
            Form::Tuple(len) | Form::TupleStruct(len) if len > NODES_MAX => {
                (Node::Opaque, Vec::new())
            }
            Form::Tuple(len) => self.record(Style::Tuple, vec![Vec::new(); len]),
            Form::TupleStruct(len) => self.record(Style::Positional, vec![Vec::new(); len]),
            Form::Struct(fields) => self.record(Style::Named, self.names(fields)),
            Form::Enum(variants) => self.variants(self.names(variants)),
            Form::Unreadable => (Node::Unreadable, Vec::new()),
        };
        self.enclosing.pop();
        self.nodes[id.0] = node;
        (id, candidates)
    }

    /// Whether arbitrary bytes can be tried here. It is known only once the type has been traced.
    fn may_decode(&mut self, node: NodeId, form: Form) -> bool {
        let is_record = |form| {
            matches!(
                form,
                Form::Tuple(_) | Form::TupleStruct(_) | Form::Struct(_)
            )
        };
        let Some(start) = self.enclosing.iter().position(|outer| outer.1 == node) else {
            return !self.has_endless_part
                || matches!(form, Form::Scalar(_) | Form::Bytes | Form::Unit);
        };
        self.has_endless_part |= self.enclosing[start..]
            .iter()
            .all(|outer| is_record(outer.0.form));
        false
    }

    /// Looks for an example among those found before, the programmer's, and plausible values.
    fn guess(&self, request: Request, may_decode: bool) -> Option<Vec<u8>> {
        let known = self.known.get(&request).map(Vec::as_slice);
        let decode = |bytes: &[u8]| match self.ask(Question::Decode(bytes)) {
            Answer::Decoded(taken) => Some(Ok(bytes[..taken].to_vec())),
            Answer::Panicked => Some(Err(())),
            _ => None,
        };
        // A panic is printed, so it ends the search through a long list.
        let first = |list: &mut dyn Iterator<Item = &[u8]>| list.filter_map(decode).next()?.ok();
        let found = first(&mut known.into_iter());
        if !may_decode {
            return found;
        }
        found
            .or_else(|| self.samples.whole().find_map(|bytes| decode(bytes)?.ok()))
            .or_else(|| first(&mut plausible(request.form).iter().map(Vec::as_slice)))
            .or_else(|| first(&mut self.samples.parts()))
    }

    fn seq(&mut self, kind: SeqKind) -> (Node, Examples) {
        let item = self.at(Step::Element(Vec::new()), Self::place);
        let node = match self.is_uniform(&item) {
            true => Node::Seq(kind, item.node),
            false => Node::Opaque,
        };
        (node, none_or_one(&[item]))
    }

    /// Whether the second element is of the same type as the first, as far as can be seen.
    fn is_uniform(&mut self, first: &Place) -> bool {
        let before = first.examples.iter().take(1).cloned().collect();
        let second = self.request_at(Step::Element(before));
        second == Answer::Unreached || second == self.request_at(Step::Element(Vec::new()))
    }

    /// Groups the names that serde lists, aliases included, by the position that they stand for.
    fn names(&self, listed: &[Name]) -> Vec<Vec<Name>> {
        let identify = |label| match self.ask(Question::Identify(label)) {
            Answer::Identity(identity) => Some(identity),
            _ => None,
        };
        let indexes = 0..=listed.len() as u32;
        let by_index: Vec<_> = indexes.map(|index| identify(Label::Index(index))).collect();
        let mut groups = vec![Vec::new(); listed.len()];
        let grouped = listed.iter().try_for_each(|&name| {
            let identity = Some(identify(Label::Name(name))?);
            let position = by_index.iter().position(|&other| other == identity)?;
            groups.get_mut(position).map(|group| group.push(name))
        });
        while groups.pop_if(|group| group.is_empty()).is_some() {}
        // Code that is not derived may not tell. Then each name is a position.
        if grouped.is_none() || by_index.first() == by_index.get(1) || groups.contains(&Vec::new())
        {
            return listed.iter().map(|&name| vec![name]).collect();
        }
        let mut owners = self.enclosing.iter().rev().map(|outer| outer.0.name);
        let owner = owners.find(|name| !name.is_empty()).unwrap_or_default();
        for group in &mut groups {
            group.sort_by_key(|&name| (!self.written.contains(&(owner, name)), name));
        }
        groups
    }

    fn variants(&mut self, names: Vec<Vec<Name>>) -> (Node, Examples) {
        let (mut variants, mut examples) = (Vec::new(), Vec::new());
        for (index, names) in (0..).zip(names) {
            let contents = match self.request_at(Step::Variant(index)) {
                Answer::Unreached => self.leaf(Node::Unreadable),
                _ => self.at(Step::Variant(index), Self::place),
            };
            variants.push(member(&names, Presence::Required, &contents));
            examples.extend(joined(Some(index.into()), &[contents]));
        }
        (Node::Enum(variants), examples)
    }

    fn record(&mut self, mut style: Style, mut names: Vec<Vec<Name>>) -> (Node, Examples) {
        let mut fields: Vec<Place> = Vec::new();
        for group in &names {
            if style == Style::Tuple
                && names.len() > TUPLE_LEN_MAX
                && fields.len() == 1
                && self.is_uniform(&fields[0])
            {
                fields.resize(names.len(), fields[0].clone());
                break;
            }
            let name = group.first().filter(|_| style == Style::Named);
            let field = match (first_examples(&fields), name) {
                (Some(before), _) => {
                    let request = self.request_at(Step::Element(before.clone()));
                    if request == Answer::Unreached
                        && self.ask(Question::Elements(&before)) == Answer::Enough
                    {
                        break;
                    }
                    // A struct that can be read only by position has no use for its names.
                    if name.is_some_and(|name| self.request_at(Step::Field(name)) != request) {
                        style = Style::Positional;
                    }
                    self.at(Step::Element(before), Self::place)
                }
                (None, Some(name)) => self.at(Step::Field(name), Self::place),
                (None, None)
                    if fields
                        .iter()
                        .any(|field| self.nodes[field.node.0] == Node::Unreadable) =>
                {
                    self.leaf(Node::Unreadable)
                }
                (None, None) => self.leaf(Node::Opaque),
            };
            fields.push(field);
        }
        if style != Style::Named {
            names.fill(Vec::new());
        }
        let describe = |(position, field)| {
            let presence = match style {
                Style::Named => self.presence_by_name(&names, &fields, position),
                Style::Positional if self.suffice(&fields[..position]) => Presence::Defaulted,
                _ => Presence::Required,
            };
            member(&names[position], presence, field)
        };
        let members = fields.iter().enumerate().map(describe).collect();
        (Node::Record(style, members), joined(None, &fields))
    }

    fn suffice(&self, fields: &[Place]) -> bool {
        first_examples(fields)
            .is_some_and(|given| self.ask(Question::Elements(&given)) == Answer::Enough)
    }

    /// Leaves one field out. Derived code then names the first field that it cannot do without.
    fn presence_by_name(&self, names: &[Vec<Name>], fields: &[Place], position: usize) -> Presence {
        let others = (0..fields.len()).filter(|&other| other != position);
        let given: Vec<_> = others
            .filter_map(|other| Some((names[other][0], &fields[other].examples.first()?[..])))
            .collect();
        let missing = match self.ask(Question::Fields(&given)) {
            Answer::Enough => return Presence::Defaulted,
            Answer::Missing(name) => names.iter().position(|group| group.contains(&name)),
            _ => None,
        };
        match (missing, &self.nodes[fields[position].node.0]) {
            (Some(missing), _) if missing == position => Presence::Required,
            (Some(missing), _) if missing > position => Presence::Defaulted,
            (Some(_), Node::Option(_)) => Presence::Defaulted,
            _ => Presence::Unknown,
        }
    }
}

fn member(names: &[Name], presence: Presence, place: &Place) -> Member {
    Member {
        names: names.iter().map(|&name| name.into()).collect(),
        presence,
        node: place.node,
    }
}

fn first_examples(places: &[Place]) -> Option<Examples> {
    places
        .iter()
        .map(|place| place.examples.first().cloned())
        .collect()
}

/// Examples of an option, a sequence or a map, whose one item has these parts.
fn none_or_one(parts: &[Place]) -> Examples {
    [joined(Some(0), &[]), joined(Some(1), parts)].concat()
}

/// Examples of a tag and then `parts`, enough to use every example of each part.
fn joined(tag: Option<u64>, parts: &[Place]) -> Examples {
    let count = parts.iter().map(|part| part.examples.len()).max();
    let example = |number| {
        let mut bytes = Vec::new();
        tag.inspect(|&tag| put_varint(&mut bytes, tag));
        for part in parts {
            bytes.extend(part.examples.get(number).or(part.examples.first())?);
        }
        Some(bytes)
    };
    (0..count.unwrap_or(1)).filter_map(example).collect()
}
