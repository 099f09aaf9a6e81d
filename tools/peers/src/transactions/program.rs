//! The rows that the bench-hashtable program measures.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use bench_hashtable::Results;
use humantime::format_duration;

use crate::child::output_of;
use crate::sample::{Sample, Timing};

/// Builds the program in the main workspace, and returns where it is.
pub fn build() -> Result<PathBuf> {
    let output = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()))
        .args(["build", "--release", "--package", "bench-hashtable"])
        .arg("--message-format=json-render-diagnostics")
        .current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("../.."))
        .stderr(Stdio::inherit())
        .output()
        .context("cannot run cargo; name a built program with --bench-hashtable")?;
    ensure!(output.status.success(), "cannot build bench-hashtable");
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    messages
        .map_while(Result::ok)
        .find_map(|message: serde_json::Value| message["executable"].as_str().map(PathBuf::from))
        .context("cargo names no executable for bench-hashtable")
}

pub fn measure(program: &Path, arguments: &[&str], timing: Timing) -> Result<Sample> {
    let folder = tempfile::tempdir()?;
    let file = folder.path().join("result.json");
    output_of(
        (Command::new(program).args(arguments))
            .args(["--scenario", "simple"])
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
