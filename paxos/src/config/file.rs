//! Reads TOML files as editors save them, with errors that point at the fault.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::de::DeserializeOwned;

const FILE_BYTES_MAX: u64 = 16 << 20;
const QUOTE_CHARS_MAX: usize = 60;

/// A file that cannot be used. It prints as `file:line: key: cause`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileError {
    path: PathBuf,
    line: Option<usize>,
    key: Option<String>,
    cause: String,
}

impl FileError {
    /// A fault in the value of `key`, found after the file was parsed.
    pub fn new(path: impl AsRef<Path>, key: impl Into<String>, cause: impl ToString) -> FileError {
        FileError {
            key: Some(key.into()),
            ..FileError::whole(path.as_ref(), cause)
        }
    }

    fn whole(path: &Path, cause: impl ToString) -> FileError {
        FileError {
            path: path.to_owned(),
            line: None,
            key: None,
            cause: cause.to_string(),
        }
    }

    /// The file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The key at fault, such as `replica[1].address`. Tables count from 0.
    pub fn key(&self) -> Option<&str> {
        self.key.as_deref()
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        if let Some(key) = &self.key {
            write!(f, ": {key}")?;
        }
        write!(f, ": {}", self.cause)
    }
}

impl std::error::Error for FileError {}

/// Reads a TOML file in UTF-8 or UTF-16, with or without a byte-order mark or CRLF.
pub fn read_toml<T: DeserializeOwned>(path: impl AsRef<Path>) -> Result<T, FileError> {
    let path = path.as_ref();
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes))
        .map_err(|cause| FileError::whole(path, format!("cannot read the file: {cause}")))?;
    if bytes.len() as u64 > FILE_BYTES_MAX {
        let cause = format!("the file is larger than {} MiB", FILE_BYTES_MAX >> 20);
        return Err(FileError::whole(path, cause));
    }
    parse_toml(
        path,
        &decode(&bytes).map_err(|cause| FileError::whole(path, cause))?,
    )
}

/// Parses TOML that is already in memory. Errors name `path` as its origin.
pub fn parse_toml<T: DeserializeOwned>(path: impl AsRef<Path>, text: &str) -> Result<T, FileError> {
    let path = path.as_ref();
    let line_of = |error: &toml::de::Error| {
        let before = text.as_bytes().get(..error.span()?.start)?;
        Some(1 + before.iter().filter(|&&byte| byte == b'\n').count())
    };
    let document = toml::Deserializer::parse(text).map_err(|error| {
        // A syntax error has no key yet, so the line itself stands in for it.
        let line = line_of(&error);
        let source = line
            .and_then(|line| text.lines().nth(line - 1))
            .unwrap_or_default();
        let quote: String = source
            .trim()
            .chars()
            .filter(|c| !c.is_control())
            .take(QUOTE_CHARS_MAX)
            .collect();
        FileError {
            line,
            ..FileError::whole(path, format!("{} in `{quote}`", error.message()))
        }
    })?;
    serde_path_to_error::deserialize(document).map_err(|error| {
        let key = error.path().iter().next().map(|_| error.path().to_string());
        let line = key.as_ref().and(line_of(error.inner()));
        FileError {
            line,
            key,
            ..FileError::whole(path, error.inner().message())
        }
    })
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    // TOML starts with an ASCII character, which gives away UTF-16 that has no mark.
    let (encoding, mark_bytes) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=127, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark_bytes..]);
    let text = text.ok_or_else(|| format!("the file is not valid {} text", encoding.name()))?;
    Ok(text.replace("\r\n", "\n"))
}
