//! Lists of any length, cut into blocks of whole items, so that both sides stream.

use std::io::{self, Read, Write};

use crate::error::RestoreError;
use crate::wire::Input;

/// A block ends with the item that takes it past this many bytes or items.
const BLOCK_SIZE: usize = 64 << 10;

pub(super) struct ListWriter<'a> {
    out: &'a mut dyn Write,
    block: Vec<u8>,
    items: u32,
}

impl<'a> ListWriter<'a> {
    pub(super) fn new(out: &'a mut dyn Write) -> Self {
        Self {
            out,
            block: Vec::new(),
            items: 0,
        }
    }

    /// The place to append one item.
    #[inline]
    pub(super) fn item(&mut self) -> io::Result<&mut Vec<u8>> {
        if self.block.len().max(self.items as usize) >= BLOCK_SIZE {
            self.flush()?;
        }
        self.items += 1;
        Ok(&mut self.block)
    }

    /// Ends one list. The next item begins another.
    pub(super) fn end(&mut self) -> io::Result<()> {
        if self.items > 0 {
            self.flush()?;
        }
        self.out.write_all(&0_u32.to_le_bytes())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.write_all(&self.items.to_le_bytes())?;
        self.out
            .write_all(&(self.block.len() as u64).to_le_bytes())?;
        self.out.write_all(&self.block)?;
        self.block.clear();
        self.items = 0;
        Ok(())
    }
}

pub(super) struct ListReader<'a> {
    input: &'a mut dyn Read,
    block: Vec<u8>,
}

impl<'a> ListReader<'a> {
    pub(super) fn new(input: &'a mut dyn Read) -> Self {
        Self {
            input,
            block: Vec::new(),
        }
    }

    pub(super) fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes).map(|()| bytes)
    }

    /// Reads one list, with a call of `take` for each item.
    #[inline]
    pub(super) fn each<E: From<RestoreError>>(
        &mut self,
        mut take: impl FnMut(&mut Input<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        while let Some((items, mut block)) = self.next_block()? {
            (0..items).try_for_each(|_| take(&mut block))?;
            if !block.is_empty() {
                return Err(
                    RestoreError::Malformed("bytes follow the last item of a block").into(),
                );
            }
        }
        Ok(())
    }

    /// The number of items in the next block and their bytes, or `None` at the end of a list.
    pub(super) fn next_block(&mut self) -> Result<Option<(u32, Input<'_>)>, RestoreError> {
        let items = u32::from_le_bytes(self.array()?);
        if items == 0 {
            return Ok(None);
        }
        let len = u64::from_le_bytes(self.array()?);
        self.block.clear();
        // The buffer grows with what arrives, not with what is claimed.
        if (self.input.take(len).read_to_end(&mut self.block)? as u64) < len {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        Ok(Some((items, Input(&self.block))))
    }
}
