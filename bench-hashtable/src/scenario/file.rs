//! The scenario file, and every check on it.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use htr::config::FileError;
use serde::Deserialize;

use super::{Class, Pattern, Phase, Scenario};

const CLASSES_MAX: usize = 256;
const PHASES_MAX: usize = 256;
const READS_MAX: usize = 1_000_000;
const UPDATES_MAX: usize = 100_000;
const WEIGHT_MAX: f64 = 1e15;
const SLEEP_MAX: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ScenarioFile {
    name: Option<String>,
    size: usize,
    #[serde(default)]
    class: Vec<Parameters>,
    #[serde(default)]
    phase: Vec<PhaseTable>,
}

/// A `[[class]]`, or what a phase changes in one.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Parameters {
    name: Option<String>,
    weight: Option<f64>,
    reads: Option<usize>,
    updates: Option<usize>,
    offset: Option<usize>,
    range: Option<usize>,
    pattern: Option<String>,
    sleep: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PhaseTable {
    name: Option<String>,
    duration: String,
    /// Changes to every class that has updates.
    updating: Option<Parameters>,
    /// Changes to single classes, which come after those.
    #[serde(default)]
    class: BTreeMap<String, Parameters>,
}

/// A key, and what is wrong with its value.
struct Fault(String, String);

impl Fault {
    fn new(key: &str, cause: impl Into<String>) -> Self {
        Fault(key.to_owned(), cause.into())
    }

    fn under(self, table: impl AsRef<str>) -> Self {
        Fault(format!("{}.{}", table.as_ref(), self.0), self.1)
    }
}

fn require(holds: bool, key: &str, cause: impl Into<String>) -> Result<(), Fault> {
    if holds {
        Ok(())
    } else {
        Err(Fault::new(key, cause))
    }
}

fn checked_name(name: &str) -> Result<String, Fault> {
    let printable = !name.trim().is_empty() && !name.contains(char::is_control);
    require(
        printable,
        "name",
        "a name needs some text, and no control characters",
    )?;
    Ok(name.to_owned())
}

fn duration(key: &str, text: &str) -> Result<Duration, Fault> {
    humantime::parse_duration(&text.trim().to_lowercase())
        .map_err(|cause| Fault::new(key, format!("{text:?} is no duration like 100us: {cause}")))
}

impl ScenarioFile {
    pub(super) fn check(&self, path: &Path) -> Result<Scenario, FileError> {
        self.resolve(path)
            .map_err(|Fault(key, cause)| FileError::new(path, key, cause))
    }

    fn resolve(&self, path: &Path) -> Result<Scenario, Fault> {
        require(self.size > 0, "size", "the table needs at least one key")?;
        let name = match &self.name {
            Some(name) => checked_name(name)?,
            None => path
                .file_stem()
                .unwrap_or_default()
                .to_string_lossy()
                .into_owned(),
        };
        Ok(Scenario {
            name,
            size: self.size,
            phases: self.phases(self.classes()?)?,
        })
    }

    fn classes(&self) -> Result<Vec<Class>, Fault> {
        let cause = format!("a scenario has 1 to {CLASSES_MAX} [[class]] tables");
        require(
            (1..=CLASSES_MAX).contains(&self.class.len()),
            "class",
            cause,
        )?;
        let mut classes: Vec<Class> = Vec::new();
        for (index, table) in self.class.iter().enumerate() {
            let class = table.new_class(self.size, &classes);
            classes.push(class.map_err(|fault| fault.under(format!("class[{index}]")))?);
        }
        Ok(classes)
    }

    fn phases(&self, classes: Vec<Class>) -> Result<Vec<Phase>, Fault> {
        if self.phase.is_empty() {
            return Ok(vec![Phase {
                name: "1".into(),
                start: 0.0,
                classes,
            }]);
        }
        let cause = format!("a scenario has at most {PHASES_MAX} phases");
        require(self.phase.len() <= PHASES_MAX, "phase", cause)?;
        let (mut phases, mut total_s) = (Vec::new(), 0.0);
        for (index, table) in self.phase.iter().enumerate() {
            let (phase, length) = table
                .resolve(index, &classes, self.size)
                .map_err(|fault| fault.under(format!("phase[{index}]")))?;
            phases.push(Phase {
                start: total_s,
                ..phase
            });
            total_s += length.as_secs_f64();
        }
        phases.iter_mut().for_each(|phase| phase.start /= total_s);
        Ok(phases)
    }
}

impl PhaseTable {
    fn resolve(
        &self,
        index: usize,
        base: &[Class],
        size: usize,
    ) -> Result<(Phase, Duration), Fault> {
        let length = duration("duration", &self.duration)?;
        require(
            !length.is_zero(),
            "duration",
            "a phase cannot last zero time",
        )?;
        let name = checked_name(self.name.as_ref().unwrap_or(&(index + 1).to_string()))?;
        let mut classes = base.to_vec();
        if let Some(change) = &self.updating {
            for class in classes.iter_mut().filter(|class| !class.is_read_only()) {
                change
                    .change(class, size)
                    .map_err(|fault| fault.under("updating"))?;
            }
        }
        for (name, change) in &self.class {
            let key = format!("class.{name}");
            let class = classes.iter_mut().find(|class| class.name == *name);
            let class = class.ok_or_else(|| Fault::new(&key, "no [[class]] has this name"))?;
            change
                .change(class, size)
                .map_err(|fault| fault.under(&key))?;
        }
        Ok((
            Phase {
                name,
                start: 0.0,
                classes,
            },
            length,
        ))
    }
}

impl Parameters {
    fn new_class(&self, size: usize, earlier: &[Class]) -> Result<Class, Fault> {
        let missing = |key| Fault::new(key, "every class needs one");
        let name = checked_name(self.name.as_ref().ok_or_else(|| missing("name"))?)?;
        let unique = earlier.iter().all(|class| class.name != name);
        require(unique, "name", format!("duplicate class name {name:?}"))?;
        let mut class = Class {
            name,
            weight: self.weight.ok_or_else(|| missing("weight"))?,
            reads: 0,
            updates: 0,
            offset: 0,
            range: size.saturating_sub(self.offset.unwrap_or(0)),
            pattern: Pattern::Random,
            sleep: Duration::ZERO,
        };
        self.apply(&mut class, size)?;
        Ok(class)
    }

    fn change(&self, class: &mut Class, size: usize) -> Result<(), Fault> {
        require(self.name.is_none(), "name", "a phase cannot rename a class")?;
        let read_only = class.is_read_only();
        self.apply(class, size)?;
        let cause = "a class is read-only in all phases or in none";
        require(class.is_read_only() == read_only, "updates", cause)
    }

    fn apply(&self, class: &mut Class, size: usize) -> Result<(), Fault> {
        class.weight = self.weight.unwrap_or(class.weight);
        class.reads = self.reads.unwrap_or(class.reads);
        class.updates = self.updates.unwrap_or(class.updates);
        class.offset = self.offset.unwrap_or(class.offset);
        class.range = self.range.unwrap_or(class.range);
        if let Some(text) = &self.pattern {
            class.pattern = pattern(text)?;
        }
        if let Some(text) = &self.sleep {
            let none = text.trim().eq_ignore_ascii_case("none");
            class.sleep = if none {
                Duration::ZERO
            } else {
                duration("sleep", text)?
            };
        }
        check_class(class, size)
    }
}

fn pattern(text: &str) -> Result<Pattern, Fault> {
    [Pattern::Random, Pattern::Contiguous]
        .into_iter()
        .find(|pattern| text.trim().eq_ignore_ascii_case(&pattern.to_string()))
        .ok_or_else(|| {
            Fault::new(
                "pattern",
                format!("{text:?} is neither random nor contiguous"),
            )
        })
}

fn check_class(class: &Class, size: usize) -> Result<(), Fault> {
    let &Class {
        weight,
        offset,
        range,
        ..
    } = class;
    let cause = format!("a weight is above zero and at most {WEIGHT_MAX:e}, not {weight}");
    require(weight > 0.0 && weight <= WEIGHT_MAX, "weight", cause)?;
    require(
        class.reads <= READS_MAX,
        "reads",
        format!("the limit is {READS_MAX}"),
    )?;
    require(
        class.updates <= UPDATES_MAX,
        "updates",
        format!("the limit is {UPDATES_MAX}"),
    )?;
    require(
        class.sleep <= SLEEP_MAX,
        "sleep",
        format!("the limit is {SLEEP_MAX:?}"),
    )?;
    require(
        offset < size,
        "offset",
        format!("{offset} is past the table, whose size is {size}"),
    )?;
    require(range > 0, "range", "a range needs at least one key")?;
    let cause =
        format!("{range} keys from offset {offset} go past the table, whose size is {size}");
    require(range <= size - offset, "range", cause)
}
