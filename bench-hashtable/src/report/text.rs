//! Figures and names as text.

/// A figure to three digits, with `k`, `M` or `G`: 1234567 is `1.23M`.
pub fn si(figure: f64) -> String {
    let (scaled, suffix) = match figure {
        999.5e6.. => (figure / 1e9, "G"),
        999.5e3.. => (figure / 1e6, "M"),
        999.5.. => (figure / 1e3, "k"),
        _ => (figure, ""),
    };
    let digits = match scaled {
        99.95.. => return format!("{scaled:.0}{suffix}"),
        9.995.. => format!("{scaled:.1}"),
        _ => format!("{scaled:.2}"),
    };
    format!(
        "{}{suffix}",
        digits.trim_end_matches('0').trim_end_matches('.')
    )
}

/// A time to three digits, in the unit that suits it.
pub fn microseconds(us: f64) -> String {
    match us {
        999.5e3.. => format!("{} s", si(us / 1e6)),
        999.5.. => format!("{} ms", si(us / 1e3)),
        _ => format!("{} µs", si(us)),
    }
}

/// Replaces the characters that XML allows nowhere, not even as references.
pub(super) fn replace_forbidden(text: &str) -> String {
    let is_allowed = |it| matches!(it, '\t' | '\n' | '\r' | ' '..='\u{FFFD}' | '\u{10000}'..);
    text.replace(|it| !is_allowed(it), "\u{FFFD}")
}

/// Keeps `text` text, inside an element or a quoted attribute.
pub(super) fn escape(text: &str) -> String {
    let entities = [
        ("&", "&amp;"),
        ("<", "&lt;"),
        (">", "&gt;"),
        ("\"", "&quot;"),
        ("'", "&#39;"),
    ];
    entities
        .iter()
        .fold(replace_forbidden(text), |text, (sign, entity)| {
            text.replace(sign, entity)
        })
}
