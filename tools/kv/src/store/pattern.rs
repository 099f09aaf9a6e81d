//! The glob patterns of `KEYS` and `SCAN`, with Redis's rules for malformed ones.

use std::ops::RangeInclusive;

pub(super) struct Pattern(Vec<Token>);

enum Token {
    Star,
    Byte(u8),
    /// One byte that is in one of the ranges, or if negated in none.
    Class {
        ranges: Vec<RangeInclusive<u8>>,
        negated: bool,
    },
}

impl Pattern {
    pub(super) fn new(mut text: &[u8]) -> Pattern {
        let mut tokens = Vec::new();
        loop {
            let (token, rest) = match text {
                [] => return Pattern(tokens),
                [b'*', rest @ ..] => (Token::Star, rest),
                [b'?', rest @ ..] => (class(b"", true).0, rest),
                [b'[', b'^', rest @ ..] => class(rest, true),
                [b'[', rest @ ..] => class(rest, false),
                [b'\\', byte, rest @ ..] | [byte, rest @ ..] => (Token::Byte(*byte), rest),
            };
            tokens.push(token);
            text = rest;
        }
    }

    /// After a mismatch only the latest star takes more, so the time is never exponential.
    pub(super) fn matches(&self, mut key: &[u8]) -> bool {
        let mut tokens = &self.0[..];
        // In Redis, several stars do not match the empty key.
        if key.is_empty() {
            return matches!(tokens, [] | [Token::Star]);
        }
        let mut after_star: Option<(&[Token], &[u8])> = None;
        loop {
            match (tokens, key) {
                ([Token::Star], _) | ([], []) => return true,
                ([Token::Star, rest @ ..], _) => (tokens, after_star) = (rest, Some((rest, key))),
                ([token, rest @ ..], [byte, tail @ ..]) if token.accepts(*byte) => {
                    (tokens, key) = (rest, tail);
                }
                _ => {
                    let Some((rest, [_, tail @ ..])) = after_star else {
                        return false;
                    };
                    (tokens, key, after_star) = (rest, tail, Some((rest, tail)));
                }
            }
        }
    }
}

impl Token {
    fn accepts(&self, byte: u8) -> bool {
        match self {
            Token::Star => true,
            Token::Byte(own) => *own == byte,
            Token::Class { ranges, negated } => {
                ranges.iter().any(|it| it.contains(&byte)) != *negated
            }
        }
    }
}

/// Reads a class up to its `]` or the end of the pattern, and gives what follows.
fn class(mut text: &[u8], negated: bool) -> (Token, &[u8]) {
    let mut ranges = Vec::new();
    loop {
        let (from, to, rest) = match text {
            [b'\\', byte, rest @ ..] => (byte, byte, rest),
            [b']', rest @ ..] | rest @ [] => return (Token::Class { ranges, negated }, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [byte, rest @ ..] => (byte, byte, rest),
        };
        ranges.push(*from..=*to);
        text = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_in_redis() {
        let many_stars = "a*".repeat(100) + "b";
        for (pattern, matched, unmatched) in [
            ("h?llo", "hello", "hllo"),
            ("h*l*o", "hello lo", "hellos"),
            ("a**", "a", ""),
            ("**", "a", ""),
            ("[^a-c]x", "dx", "bx"),
            ("[c-a\\]]", "]", "d"),
            ("[ab", "b", "["),
            ("\\*\\", "*\\", "a\\"),
            (&many_stars, &("a".repeat(200) + "b"), &"a".repeat(200)),
        ] {
            let compiled = Pattern::new(pattern.as_bytes());
            assert!(compiled.matches(matched.as_bytes()), "{pattern}");
            assert!(!compiled.matches(unmatched.as_bytes()), "{pattern}");
        }
    }
}
