//! The values of flags.

use std::time::Duration;

use clap::ValueEnum;
use clap::builder::RangedU64ValueParser;
use serde::{Deserialize, Serialize};

const DURATION_MAX: Duration = Duration::from_secs(7 * 86_400);
const WINDOW_MIN: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
pub enum Durability {
    /// Survives a minority of crashes.
    Memory,
    /// Syncs a log before it acknowledges.
    Disk,
}

pub fn count(max: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=max)
}

pub fn replicas() -> RangedU64ValueParser<usize> {
    count(21)
}

pub fn duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(duration) if duration <= DURATION_MAX => Ok(duration),
        Ok(_) => Err("the limit is 7 days".into()),
        Err(cause) => Err(format!("{cause}; write it like 500ms or 10s")),
    }
}

pub fn window(text: &str) -> Result<Duration, String> {
    Some(duration(text)?)
        .filter(|it| *it >= WINDOW_MIN)
        .ok_or(format!("the least is {WINDOW_MIN:?}"))
}

/// The command as the user typed it.
pub fn command_line(program: &str) -> String {
    let arguments = std::env::args_os()
        .skip(1)
        .map(|it| format!(" {}", it.to_string_lossy()));
    format!("{program}{}", arguments.collect::<String>())
}
