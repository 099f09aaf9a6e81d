//! Shapes as text that looks like Rust.
//!
//! `..` stands for an enclosing type, `?` for a part that could not be traced, and `a|b` for a name
//! with an alias. A field with a default ends in `= _`.

use std::fmt::{self, Write};

use super::graph::{Member, Node, NodeId, Presence, ROOT, SeqKind, Shape, Style};

/// Longer text is cut. Each level adds to the text, so this also bounds the recursion.
const BYTES_MAX: usize = 2000;

struct Printer<'a> {
    shape: &'a Shape,
    enclosing: Vec<NodeId>,
    text: String,
}

impl Shape {
    pub(super) fn describe(&self, id: NodeId) -> String {
        let mut printer = Printer {
            shape: self,
            enclosing: Vec::new(),
            text: String::new(),
        };
        if printer.node(id).is_err() {
            printer.text.push('…');
        }
        printer.text
    }
}

impl Write for Printer<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if self.text.len() + text.len() > BYTES_MAX {
            return Err(fmt::Error);
        }
        self.text.write_str(text)
    }
}

impl Printer<'_> {
    fn node(&mut self, id: NodeId) -> fmt::Result {
        if self.enclosing.contains(&id) {
            return self.write_str("..");
        }
        self.enclosing.push(id);
        let shape = self.shape;
        match &shape[id] {
            Node::Scalar(scalar) => write!(self, "{scalar}"),
            Node::Option(inner) => self.generic("Option", &[*inner]),
            Node::Seq(SeqKind::List, item) => self.generic("Vec", &[*item]),
            Node::Seq(set, item) => self.generic(&format!("{set:?}"), &[*item]),
            Node::Map(key, value) => self.generic("Map", &[*key, *value]),
            Node::Record(Style::Tuple, items)
                if items.len() > 3 && items.iter().all(|item| *item == items[0]) =>
            {
                self.write_str("[")?;
                self.node(items[0].node)?;
                write!(self, "; {}]", items.len())
            }
            Node::Record(Style::Named, fields) => self.list("{ ", fields, Self::field, " }"),
            Node::Record(_, fields) => self.list("(", fields, Self::field, ")"),
            Node::Enum(variants) => self.list("enum { ", variants, Self::variant, " }"),
            Node::Unreadable | Node::Opaque => self.write_str("?"),
        }?;
        self.enclosing.pop();
        Ok(())
    }

    fn generic(&mut self, name: &str, parameters: &[NodeId]) -> fmt::Result {
        self.write_str(name)?;
        self.list("<", parameters, |printer, id| printer.node(*id), ">")
    }

    fn list<T>(
        &mut self,
        open: &str,
        items: &[T],
        print: fn(&mut Self, &T) -> fmt::Result,
        close: &str,
    ) -> fmt::Result {
        self.write_str(open)?;
        for (position, item) in items.iter().enumerate() {
            self.write_str(if position == 0 { "" } else { ", " })?;
            print(self, item)?;
        }
        self.write_str(close)
    }

    fn field(&mut self, field: &Member) -> fmt::Result {
        if !field.names.is_empty() {
            write!(self, "{}: ", field.names.join("|"))?;
        }
        self.node(field.node)?;
        let is_option = matches!(self.shape[field.node], Node::Option(_));
        if field.presence == Presence::Defaulted && !is_option {
            self.write_str(" = _")?;
        }
        Ok(())
    }

    fn variant(&mut self, variant: &Member) -> fmt::Result {
        self.write_str(&variant.names.join("|"))?;
        let (open, close) = match &self.shape[variant.node] {
            node if *node == Node::UNIT => return Ok(()),
            Node::Record(Style::Positional, _) => ("", ""),
            Node::Record(Style::Named, _) => (" ", ""),
            _ => ("(", ")"),
        };
        self.list(
            open,
            &[variant.node],
            |printer, id| printer.node(*id),
            close,
        )
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.describe(ROOT))
    }
}

impl fmt::Debug for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Shape({self})")
    }
}
