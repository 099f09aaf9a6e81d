//! The parts of a checkpoint, in the order in which they arrive.

use std::io::Read;
use std::sync::atomic::Ordering::Relaxed;

use super::list::ListReader;
use super::{FORMAT, MAGIC};
use crate::engine::collection::{Collection, Kind};
use crate::error::{Malformed, RestoreError};
use crate::id::Clock;
use crate::layout::{CollectionLayout, Layout};
use crate::wire::Input;

/// Leaves any store centuries of commits before its clock overflows.
const CLOCK_MAX: Clock = Clock(1 << 62);

pub(crate) struct Header {
    pub(crate) clock: Clock,
    pub(crate) horizon: Clock,
    pub(crate) horizon_updates: u64,
    pub(crate) digest: u64,
}

/// What a checkpoint says of a collection before its contents.
pub(crate) struct Heading {
    pub(crate) name: String,
    pub(crate) kind: Kind,
    /// The dense objects of a map or a queue.
    pub(crate) counters: [u64; 2],
}

/// After the headings come a list of words for each of them, and a list of records.
pub(crate) struct CheckpointReader<'a>(pub(super) ListReader<'a>);

impl<'a> CheckpointReader<'a> {
    pub(crate) fn open(
        input: &'a mut dyn Read,
    ) -> Result<(Self, Header, Vec<Heading>), RestoreError> {
        let mut list = ListReader::new(input);
        let header = read_header(&mut list)?;
        let mut headings: Vec<Heading> = Vec::new();
        list.each(|item| {
            let heading = take_heading(item)?;
            if headings
                .last()
                .is_some_and(|last| last.name >= heading.name)
            {
                return Err(Malformed("its collections are out of order").into());
            }
            headings.push(heading);
            Ok::<_, RestoreError>(())
        })?;
        Ok((Self(list), header, headings))
    }

    /// Reads a collection's list. `take` gets each object's key, and must take its word.
    /// For an ordered map it gets zero, and must take the key too.
    #[inline]
    pub(crate) fn each_word<E: From<RestoreError>>(
        &mut self,
        heading: &Heading,
        mut take: impl FnMut(u64, &mut Input<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let malformed = |malformed| E::from(RestoreError::from(malformed));
        if heading.kind == Kind::Ordered {
            return self.0.each(|item| take(0, item));
        }
        let Kind::Array { len } = heading.kind else {
            return self
                .0
                .each(|item| take(item.varint().map_err(malformed)?, item));
        };
        let mut unread = 0..len as u64;
        self.0.each(|item| match unread.next() {
            Some(index) => take(index, item),
            None => Err(malformed(Malformed("an array has too many elements"))),
        })?;
        if !unread.is_empty() {
            return Err(malformed(Malformed("an array lacks elements")));
        }
        Ok(())
    }

    pub(crate) fn skip_list(&mut self) -> Result<(), RestoreError> {
        while self.0.next_block()?.is_some() {}
        Ok(())
    }
}

fn take_heading(item: &mut Input<'_>) -> Result<Heading, Malformed> {
    let name = str::from_utf8(item.name()?).map_err(|_| Malformed("a name is not UTF-8"))?;
    let (code, first) = (item.byte()?, item.varint()?);
    let len = usize::try_from(first).unwrap_or(usize::MAX);
    let kinds = [
        Kind::Array { len },
        Kind::Map { hashed: false },
        Kind::Map { hashed: true },
        Kind::Queue,
        Kind::Ordered,
    ];
    let kind = kinds.into_iter().find(|kind| kind.code() == code);
    let kind = kind.ok_or(Malformed("it holds an unknown kind of collection"))?;
    let counters = match kind {
        Kind::Array { .. } | Kind::Ordered => [0; 2],
        _ => [first, item.varint()?],
    };
    Ok(Heading {
        name: name.to_owned(),
        kind,
        counters,
    })
}

impl Heading {
    pub(crate) fn check_kind(&self, here: Kind) -> Result<(), RestoreError> {
        match (self.kind, here) {
            _ if self.kind == here => Ok(()),
            (Kind::Array { len: found }, Kind::Array { len }) => {
                Err(self.mismatch(format!("it has {found} elements there and {len} here")))
            }
            _ => Err(self.mismatch("there it is another kind of collection")),
        }
    }

    /// The collection in `layout` that this is the heading of, and its position there.
    pub(crate) fn find_in<'a>(
        &self,
        layout: &'a Layout,
    ) -> Result<(usize, &'a CollectionLayout), RestoreError> {
        let mut collections = layout.collections().iter().enumerate();
        let found = collections.find(|(_, collection)| collection.name == self.name);
        let found = found.ok_or_else(|| self.mismatch("the layout lacks it"))?;
        self.check_kind(found.1.engine_kind()).map(|()| found)
    }

    pub(crate) fn set_counters(&self, collection: &mut Collection) {
        if !matches!(collection.declared.kind, Kind::Array { .. } | Kind::Ordered) {
            for (word, counter) in collection.dense.iter().zip(self.counters) {
                word.store(counter, Relaxed);
            }
        }
    }

    #[cold]
    pub(crate) fn mismatch(&self, reason: impl ToString) -> RestoreError {
        RestoreError::Mismatch {
            collection: self.name.clone(),
            reason: reason.to_string(),
        }
    }
}

fn read_header(list: &mut ListReader<'_>) -> Result<Header, RestoreError> {
    if list.array()? != MAGIC {
        return Err(Malformed("it does not begin as a checkpoint does").into());
    }
    let [format] = list.array()?;
    if format != FORMAT {
        return Err(RestoreError::UnknownFormat(format));
    }
    let mut number = || list.array().map(u64::from_le_bytes);
    let (clock, horizon) = (Clock(number()?), Clock(number()?));
    let (horizon_updates, digest) = (number()?, number()?);
    if clock > CLOCK_MAX || horizon > clock || horizon_updates == 0 {
        return Err(Malformed("its clock or horizon is impossible").into());
    }
    Ok(Header {
        clock,
        horizon,
        horizon_updates,
        digest,
    })
}
