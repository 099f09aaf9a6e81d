//! The specification's random values (clauses 2.1.6 and 4.3.2).

use std::ops::RangeInclusive;

use fastrand::Rng;

const SYLLABLES: [&str; 10] = [
    "BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING",
];

/// NURand, with its constants A and C.
#[derive(Clone, Copy)]
pub(super) struct Skew {
    a: u32,
    c: u32,
}

impl Skew {
    pub const LAST_NAME_AT_LOAD: Skew = Skew { a: 255, c: 157 };
    /// Its C must differ from that at load by 65 to 119.
    pub const LAST_NAME: Skew = Skew { a: 255, c: 223 };
    pub const CUSTOMER: Skew = Skew { a: 1023, c: 259 };
    pub const ITEM: Skew = Skew { a: 8191, c: 7911 };

    /// A number below `count`.
    pub fn draw(self, rng: &mut Rng, count: u32) -> u32 {
        ((rng.u32(..=self.a) | rng.u32(..count)) + self.c) % count
    }
}

pub(super) fn percent(rng: &mut Rng, chance: u8) -> bool {
    rng.u8(..100) < chance
}

/// The name that a number below 1,000 stands for.
pub(super) fn last_name(number: u32) -> String {
    [100, 10, 1]
        .map(|unit| SYLLABLES[(number / unit % 10) as usize])
        .concat()
}

pub(super) fn text(rng: &mut Rng, len: RangeInclusive<usize>) -> String {
    (0..rng.usize(len)).map(|_| rng.alphanumeric()).collect()
}
