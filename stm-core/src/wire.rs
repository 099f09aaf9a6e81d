//! The integers and strings that descriptors and checkpoints are made of.

use crate::error::Malformed;

const CUT_SHORT: Malformed = Malformed("it ends in the middle of a field");

/// The bit in each of eight bytes that says that a varint goes on.
const MORE: u64 = 0x8080_8080_8080_8080;

/// The low 56 bits, seven to a byte.
#[inline]
fn spread(bits: u64) -> u64 {
    let bits = bits & 0x0fff_ffff | (bits & 0x00ff_ffff_f000_0000) << 4;
    let bits = bits & 0x0000_3fff_0000_3fff | (bits & 0x0fff_c000_0fff_c000) << 2;
    bits & 0x007f_007f_007f_007f | (bits & 0x3f80_3f80_3f80_3f80) << 1
}

/// The inverse of [`spread`].
#[inline]
fn gather(bytes: u64) -> u64 {
    let bits = bytes & 0x007f_007f_007f_007f | bytes >> 1 & 0x3f80_3f80_3f80_3f80;
    let bits = bits & 0x0000_3fff_0000_3fff | bits >> 2 & 0x0fff_c000_0fff_c000;
    bits & 0x0fff_ffff | bits >> 4 & 0x00ff_ffff_f000_0000
}

#[inline]
pub(crate) fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    // Most hashes are this long.
    if value >> 56 != 0 {
        let [first, second] = [(value >> 56) as u8, (value >> 63) as u8];
        out.extend_from_slice(&(spread(value) | MORE).to_le_bytes());
        out.extend_from_slice(&[first, second]);
        return out.truncate(out.len() - usize::from(second == 0));
    }
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

pub(crate) fn put_name(out: &mut Vec<u8>, name: &str) {
    put_varint(out, name.len() as u64);
    out.extend_from_slice(name.as_bytes());
}

/// The bytes that have not been read yet.
pub(crate) struct Input<'a>(pub(crate) &'a [u8]);

impl<'a> Input<'a> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (head, rest) = self.0.split_first_chunk().ok_or(CUT_SHORT)?;
        self.0 = rest;
        Ok(*head)
    }

    #[inline]
    pub(crate) fn byte(&mut self) -> Result<u8, Malformed> {
        self.array().map(|[byte]| byte)
    }

    #[inline]
    pub(crate) fn bytes(&mut self, len: u64) -> Result<&'a [u8], Malformed> {
        let len = usize::try_from(len).map_err(|_| CUT_SHORT)?;
        let (head, rest) = self.0.split_at_checked(len).ok_or(CUT_SHORT)?;
        self.0 = rest;
        Ok(head)
    }

    #[inline(always)]
    pub(crate) fn varint(&mut self) -> Result<u64, Malformed> {
        match *self.0 {
            [byte @ ..0x80, ref rest @ ..] => {
                self.0 = rest;
                Ok(byte.into())
            }
            _ => self.long_varint(),
        }
    }

    fn long_varint(&mut self) -> Result<u64, Malformed> {
        if let Some((&low, &[ninth, tenth, ..])) = self.0.split_first_chunk() {
            // Whether a hash has nine bytes or ten cannot be predicted, so neither is a branch.
            let (low, has_tenth) = (u64::from_le_bytes(low), ninth >> 7);
            let tenth = tenth * has_tenth;
            if low & MORE == MORE && tenth < 2 {
                self.0 = &self.0[9 + usize::from(has_tenth)..];
                return Ok(gather(low) | u64::from(ninth & 0x7f | tenth << 7) << 56);
            }
        }
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 && (shift < 63 || byte < 2) {
                return Ok(value);
            }
        }
        Err(Malformed("an integer has more than 64 bits"))
    }

    #[inline]
    pub(crate) fn name(&mut self) -> Result<&'a [u8], Malformed> {
        let len = self.varint()?;
        self.bytes(len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn varints_of_every_length_are_those_of_postcard() {
        let mut rng = fastrand::Rng::with_seed(1);
        for shift in (0..64).cycle().take(5000) {
            let (value, mut bytes) = (rng.u64(..) >> shift, Vec::new());
            put_varint(&mut bytes, value);
            assert_eq!(bytes, postcard::to_stdvec(&value).unwrap());
            bytes.extend((0..rng.usize(..4)).map(|_| rng.u8(..)));
            let damaged = rng.usize(..2 * bytes.len());
            (bytes.get_mut(damaged))
                .into_iter()
                .for_each(|byte| *byte = rng.u8(..));
            let mut input = Input(&bytes);
            let taken = input.varint().ok().map(|value| (value, input.0));
            assert_eq!(taken, postcard::take_from_bytes(&bytes).ok());
        }
    }
}
