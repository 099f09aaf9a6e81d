//! Running another process to its end.

use std::process::Command;

use anyhow::{Context, Result, ensure};

/// Its standard output. What it wrote to standard error is shown only if it fails.
pub fn output_of(command: &mut Command) -> Result<Vec<u8>> {
    let program = command.get_program().display().to_string();
    let output = (command.output()).with_context(|| format!("cannot run {program}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "{program} ended with {}:\n{}",
        output.status,
        complaint.trim_end()
    );
    Ok(output.stdout)
}
