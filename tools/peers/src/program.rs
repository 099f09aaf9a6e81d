//! The rows that HTR's own programs measure.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use bench_hashtable::Results;
use humantime::format_duration;

use crate::child::output_of;
use crate::sample::{Sample, Timing};

pub struct Programs {
    pub bench_hashtable: PathBuf,
    pub htr_oltp: PathBuf,
}

/// The program that was given, or else a new build if it is needed.
pub fn find(name: &str, given: Option<PathBuf>, is_needed: bool) -> Result<PathBuf> {
    match given {
        None if is_needed => build(name),
        given => Ok(given.unwrap_or(name.into())),
    }
}

/// Builds the program in the main workspace, and returns where it is.
fn build(name: &str) -> Result<PathBuf> {
    let output = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()))
        .args(["build", "--release", "--package", name])
        .arg("--message-format=json-render-diagnostics")
        .current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("../.."))
        .stderr(Stdio::inherit())
        .output()
        .with_context(|| format!("cannot run cargo; name a built program with --{name}"))?;
    ensure!(output.status.success(), "cannot build {name}");
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    messages
        .map_while(Result::ok)
        .find_map(|message: serde_json::Value| message["executable"].as_str().map(PathBuf::from))
        .with_context(|| format!("cargo names no executable for {name}"))
}

pub fn measure(program: &Path, arguments: &str, timing: Timing) -> Result<Sample> {
    let folder = tempfile::tempdir()?;
    let file = folder.path().join("result.json");
    output_of(
        (Command::new(program).args(arguments.split(' ')))
            .args(["--warmup", &format_duration(timing.warmup).to_string()])
            .args(["--duration", &format_duration(timing.window).to_string()])
            .arg("--json")
            .arg(&file),
    )?;
    let results: Results = serde_json::from_slice(&std::fs::read(&file)?)?;
    Ok(Sample {
        per_second: results.throughput_tps,
        median_latency_us: None,
    })
}
