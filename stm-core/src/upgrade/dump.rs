//! A checkpoint as lines of JSON, without the program.

use std::io::{self, BufWriter, Read, Write};

use crate::checkpoint::read::{CheckpointReader, Heading};
use crate::engine::collection::QUEUE_HEAD;
use crate::error::RestoreError;
use crate::layout::{CollectionKind, CollectionLayout, Layout};
use crate::shape::ValueError;
use crate::shape::json::put_string;

/// A checkpoint cannot be dumped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DumpError {
    /// The collection that was asked for is not in the layout.
    #[error("there is no collection `{name}`, only `{}`", known.join("`, `"))]
    UnknownCollection {
        /// What was asked for.
        name: String,
        /// What there is.
        known: Vec<String>,
    },
    /// The checkpoint cannot be read, or is not of this layout.
    #[error(transparent)]
    Read(#[from] RestoreError),
    /// Writing failed.
    #[error("cannot write the dump: {0}")]
    Write(io::Error),
}

/// Streams a checkpoint of `layout`, or `only` one of its collections, as one JSON object a line:
/// `{"collection":…,"key":…,"value":…}`.
///
/// The key is a map's key, a heap's link, an array's index, a queue item's place from the front, or
/// null for a variable. Only arrays and ordered maps come in the order of their keys.
pub fn dump(
    layout: &Layout,
    checkpoint: &mut (impl Read + ?Sized),
    only: Option<&str>,
    out: &mut (impl Write + ?Sized),
) -> Result<(), DumpError> {
    if let Some(name) = only.filter(|name| layout.get(name).is_none()) {
        let known = layout.collections().iter().map(|known| known.name.clone());
        return Err(DumpError::UnknownCollection {
            name: name.into(),
            known: known.collect(),
        });
    }
    let (mut checkpoint, mut out) = (checkpoint, BufWriter::new(out));
    let (mut reader, _, headings) = CheckpointReader::open(&mut checkpoint)?;
    for heading in &headings {
        let (_, collection) = heading.find_in(layout)?;
        match only {
            Some(name) if name != collection.name => reader.skip_list()?,
            _ => dump_collection(&mut reader, heading, collection, &mut out)?,
        }
    }
    reader.skip_list()?;
    out.flush().map_err(DumpError::Write)
}

fn dump_collection(
    reader: &mut CheckpointReader<'_>,
    heading: &Heading,
    collection: &CollectionLayout,
    out: &mut dyn Write,
) -> Result<(), DumpError> {
    let (entries, mut line) = (collection.entries(), Vec::new());
    let front = match collection.kind {
        CollectionKind::Queue => heading.counters[QUEUE_HEAD],
        _ => 0,
    };
    reader.each_word(heading, |object_key, input| {
        let taken = entries.take(object_key.wrapping_sub(front), input, |key, value| {
            line.clear();
            put_line(&mut line, collection, key, value)?;
            out.write_all(&line).map_err(LineError::Write)
        });
        taken.map_err(|error| match error {
            LineError::Value(reason) => heading.mismatch(reason).into(),
            LineError::Write(cause) => DumpError::Write(cause),
        })
    })
}

enum LineError {
    Value(ValueError),
    Write(io::Error),
}

impl From<ValueError> for LineError {
    fn from(reason: ValueError) -> Self {
        Self::Value(reason)
    }
}

fn put_line(
    out: &mut Vec<u8>,
    collection: &CollectionLayout,
    key: &[u8],
    value: &[u8],
) -> Result<(), ValueError> {
    out.extend(br#"{"collection":"#);
    put_string(out, &collection.name);
    out.extend(br#","key":"#);
    match collection.kind {
        CollectionKind::Var => out.extend(b"null"),
        _ => collection.key.shape.write_json(key, out)?,
    }
    out.extend(br#","value":"#);
    collection.value.shape.write_json(value, out)?;
    out.extend(b"}\n");
    Ok(())
}
