//! Commands typed as a line of words, with Redis's quoting rules.

use bytes::Bytes;

/// Splits a line. `None` if a quote is left open, or is closed in the middle of a word.
pub fn split(mut line: &[u8]) -> Option<Vec<Bytes>> {
    let mut words = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(words);
        }
        let mut word = Vec::new();
        line = take_word(line, &mut word)?;
        words.push(word.into());
    }
}

fn take_word<'a>(mut line: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        match line {
            [] | [b' ' | b'\t' | b'\r' | b'\n', ..] => return Some(line),
            [quote @ (b'"' | b'\''), rest @ ..] => return take_quoted(*quote, rest, word),
            [byte, rest @ ..] => {
                word.push(*byte);
                line = rest;
            }
        }
    }
}

fn take_quoted<'a>(quote: u8, mut line: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        let byte;
        (byte, line) = match line {
            [] => return None,
            [b'\\', escape @ ..] if quote == b'"' => unescape(escape)?,
            [b'\\', b'\'', rest @ ..] => (b'\'', rest),
            [end, rest @ ..] if *end == quote => {
                return (rest.first().is_none_or(u8::is_ascii_whitespace)).then_some(rest);
            }
            [byte, rest @ ..] => (*byte, rest),
        };
        word.push(byte);
    }
}

/// The byte that the text after a backslash stands for, and the rest of that text.
fn unescape(escape: &[u8]) -> Option<(u8, &[u8])> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|it| it as u8);
    if let [b'x', high, low, rest @ ..] = escape
        && let (Some(high), Some(low)) = (digit(high), digit(low))
    {
        return Some((high << 4 | low, rest));
    }
    let (&letter, rest) = escape.split_first()?;
    let byte = match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    };
    Some((byte, rest))
}
