//! The password that clients must give.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::sync::Arc;

use subtle::ConstantTimeEq;

use crate::limits::PASSWORD_BYTES_MAX;

#[derive(Clone)]
pub struct Password(Arc<[u8]>);

impl Password {
    /// Reads a file of one line. A line end and a byte-order mark are not part of the password.
    pub fn read(path: &str) -> Result<Password, String> {
        let mut text = Vec::new();
        let bound = 2 * PASSWORD_BYTES_MAX as u64;
        let read = File::open(path).and_then(|it| it.take(bound).read_to_end(&mut text));
        read.map_err(|error| format!("cannot read the file: {error}"))?;
        let mut line = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
        while let [rest @ .., b'\r' | b'\n'] = line {
            line = rest;
        }
        if line.is_empty() {
            Err("the file is empty".to_owned())
        } else if line.len() > PASSWORD_BYTES_MAX {
            Err(format!(
                "the password is past the limit of {PASSWORD_BYTES_MAX} bytes"
            ))
        } else if line.iter().any(|it| b"\r\n\0".contains(it)) {
            Err("the file must hold one line of UTF-8, with the password alone".to_owned())
        } else {
            Ok(Password(line.into()))
        }
    }

    /// The time that it takes does not tell how much of `guess` is right.
    pub(super) fn accepts(&self, guess: &[u8]) -> bool {
        self.0.ct_eq(guess).into()
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Password").finish_non_exhaustive()
    }
}
