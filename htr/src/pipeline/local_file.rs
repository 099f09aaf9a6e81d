//! The format of a [`LocalFile`]: a checksum, a length and the contents.

use std::io;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::environment::{Environment, LocalFile};
use crate::format::codec::to_bytes;

const SECTOR_BYTES: usize = 512;

impl LocalFile {
    pub(crate) fn name(self) -> &'static str {
        match self {
            LocalFile::Catalogue => "catalogue.htr",
            LocalFile::Progress => "progress.htr",
        }
    }

    /// `None` if the file is absent or torn.
    pub(crate) fn read<T: DeserializeOwned>(self, environment: &dyn Environment) -> Option<T> {
        let file = environment.read_file(self)?;
        let (checksum, contents): (u32, &[u8]) = postcard::from_bytes(&file).ok()?;
        (crc32fast::hash(contents) == checksum).then(|| postcard::from_bytes(contents).ok())?
    }

    pub(crate) fn write(
        self,
        environment: &dyn Environment,
        contents: &impl Serialize,
        sync: bool,
    ) -> io::Result<()> {
        if !environment.has_files() {
            return Ok(());
        }
        let contents = to_bytes(contents);
        let mut file = to_bytes(&(crc32fast::hash(&contents), &contents[..]));
        // A disk writes one sector whole, if the file's length stays as it is.
        file.resize(file.len().next_multiple_of(SECTOR_BYTES), 0);
        environment.write_file(self, &file, sync)
    }
}
