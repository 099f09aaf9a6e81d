//! Manifests, segments, and the records in them.

use super::Door;
use super::folders::{self, Files, checksum, fields, header, sized};
use super::input::{join, split};
use super::peer::LIFE;

pub const DOORS: &[Door] = &[
    Door {
        name: "raw files",
        seeds: || LIFE.folders.iter().map(list).collect(),
        check: |input| folders::check(&unlist(input)),
    },
    Door {
        name: "sealed files",
        seeds: || LIFE.folders.iter().map(unseal).collect(),
        check: |input| folders::check(&seal(input)),
    },
];

/// Names and contents in turn.
fn list(files: &Files) -> Vec<u8> {
    let pieces = files.clone().into_iter();
    join(&Vec::from_iter(pieces.flat_map(|it| [it.0.into(), it.1])))
}

fn unlist(input: &[u8]) -> Files {
    let file = |pair: &[&[u8]; 2]| (String::from_utf8_lossy(pair[0]).into(), pair[1].to_vec());
    split(input).as_chunks().0.iter().map(file).collect()
}

// What begins each piece of a folder without its lengths and checksums.
const RECORD: u8 = 1;
const STATE: u8 = 2;
const GROUP: u8 = 3;
const SEGMENT: u8 = 4;
const MANIFEST: u8 = 5;
const SNAPSHOT: u8 = 6;

const MARKS_BYTES: usize = 40;

struct Segment {
    fields: Vec<u8>,
    groups: Vec<Vec<u8>>,
}

impl Segment {
    fn file(&self) -> (String, Vec<u8>) {
        let ((head, seed), mut groups) = (header(&self.fields), Vec::new());
        let mut chain = seed;
        for items in self.groups.iter().map(|items| sized(items)) {
            chain = checksum(chain, &[&items]);
            groups.extend([&chain.to_le_bytes()[..], &items].concat());
        }
        // The last group is past the marks, where a bad one is a torn tail.
        let tail_bytes = self.groups.last().map_or(0, |items| 12 + items.len());
        let synced = head.len() + MARKS_BYTES + groups.len() - tail_bytes;
        let lengths = (synced as u64).to_le_bytes().repeat(2);
        let mark = [&lengths[..], &checksum(seed, &[&lengths]).to_le_bytes()].concat();
        let number: u64 = postcard::from_bytes(&self.fields).unwrap_or_default();
        let file = [head, mark.repeat(2), groups].concat();
        (format!("log-{number:012}.htr"), file)
    }
}

fn seal(input: &[u8]) -> Files {
    let (mut files, mut segments) = (Files::new(), Vec::<Segment>::new());
    for (&tag, rest) in split(input).iter().filter_map(|piece| piece.split_first()) {
        let (slot, record) = rest.split_at(rest.len().min(8));
        match (tag, segments.last_mut()) {
            (RECORD, Some(last)) => last.groups.push([&[tag], slot, &sized(record)].concat()),
            (STATE, Some(last)) => last.groups.push([vec![tag], sized(rest)].concat()),
            (GROUP, Some(last)) => last.groups.push(rest.to_vec()),
            (SEGMENT, _) => segments.push(Segment {
                fields: rest.to_vec(),
                groups: Vec::new(),
            }),
            (MANIFEST, _) => drop(files.insert("manifest.htr".to_owned(), header(rest).0)),
            (SNAPSHOT, _) if rest.len() < 12 => files.extend([super::snapshots::real_file(rest)]),
            _ => {}
        }
    }
    files.extend(segments.iter().map(Segment::file));
    files
}

fn unseal(files: &Files) -> Vec<u8> {
    let active = files.keys().rfind(|name| name.starts_with("log"));
    let mut pieces = Vec::new();
    let mut push = |tag: u8, parts: &[&[u8]]| pieces.push([vec![tag], parts.concat()].concat());
    for (name, file) in files {
        let (fields, rest) = fields(file);
        match &name[..3] {
            "man" => push(MANIFEST, &[fields]),
            "sna" => push(SNAPSHOT, &[fields]),
            _ => {
                push(SEGMENT, &[fields]);
                let mut chain = header(fields).1;
                let mut rest = &rest[MARKS_BYTES..];
                while let Some((mut items, after)) = rest.get(4..).and_then(take_sized) {
                    chain = checksum(chain, &[&sized(items)]);
                    if rest[..4] != chain.to_le_bytes() {
                        break;
                    }
                    rest = after;
                    // The manifest holds the length of a full segment, so its groups stay whole.
                    if Some(name) != active {
                        push(GROUP, &[std::mem::take(&mut items)]);
                    }
                    while let Some((&tag, item)) = items.split_first() {
                        let (slot, item) = item.split_at(if tag == RECORD { 8 } else { 0 });
                        let (bytes, after) = take_sized(item).unwrap();
                        push(tag, &[slot, bytes]);
                        items = after;
                    }
                }
            }
        }
    }
    join(&pieces)
}

fn take_sized(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (len, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(usize::try_from(u64::from_le_bytes(*len)).ok()?)
}
