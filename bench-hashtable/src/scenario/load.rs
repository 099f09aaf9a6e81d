//! Finding the scenario that a name stands for.

use std::path::Path;

use htr::config::FileError;

use super::file::ScenarioFile;
use super::{Scenario, generate};

const BUILT_IN: [(&str, &str); 5] = [
    ("simple", include_str!("../../scenarios/simple.toml")),
    ("complex", include_str!("../../scenarios/complex.toml")),
    (
        "complex-live",
        include_str!("../../scenarios/complex-live.toml"),
    ),
    ("mixed", include_str!("../../scenarios/mixed.toml")),
    ("small", include_str!("../../scenarios/small.toml")),
];

impl Scenario {
    /// Loads a built-in scenario by name, a generated one as `random:SEED`, or else a file.
    pub fn load(source: impl AsRef<Path>) -> Result<Scenario, FileError> {
        let path = source.as_ref();
        let lower = path.to_string_lossy().to_ascii_lowercase();
        if let Some((name, text)) = BUILT_IN.iter().find(|(name, _)| *name == lower) {
            return htr::config::parse_toml::<ScenarioFile>(name, text)?.check(Path::new(name));
        }
        if let Some(seed) = lower
            .strip_prefix("random:")
            .and_then(|seed| seed.parse().ok())
        {
            return Ok(generate::scenario(seed));
        }
        if path.extension().is_none() && !path.exists() {
            let names = BUILT_IN.map(|(name, _)| name).join(", ");
            let cause = format!("no such file, and not one of {names} or random:SEED");
            return Err(FileError::new(path, "scenario", cause));
        }
        htr::config::read_toml::<ScenarioFile>(path)?.check(path)
    }
}
