//! Results on standard output; logs and progress on standard error.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressState, ProgressStyle};
use parking_lot::Mutex;

use super::error::{Context, Error, Result};
use crate::{Report, Results, microseconds, si};

pub fn start_logging(verbose: bool) {
    let level = if verbose {
        tracing::Level::INFO
    } else {
        tracing::Level::ERROR
    };
    // Another crate in the same build can turn colours on, even for a pipe.
    tracing_subscriber::fmt()
        .with_ansi(false)
        .with_max_level(level)
        .with_writer(io::stderr)
        .init();
}

/// Prints lines. A reader that has left, such as `head`, is no failure.
pub fn print(text: impl std::fmt::Display) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.cannot("write to standard output"),
    }
}

/// Refuses a path that a result could not be written to, before the run and not after it.
pub fn check_destination(path: &Path) -> Result<()> {
    let folder = path
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty());
    let cause = match folder {
        _ if path.is_dir() => "it is a folder".into(),
        Some(folder) if !folder.is_dir() => "its folder does not exist".into(),
        _ => match try_writing(path) {
            Ok(()) => return Ok(()),
            Err(cause) => cause.to_string(),
        },
    };
    Err(Error::Usage(format!(
        "cannot write {}: {cause}",
        path.display()
    )))
}

/// Leaves the path as it was. A pipe is not opened, since its reader would take that for the end.
fn try_writing(path: &Path) -> io::Result<()> {
    match File::create_new(path) {
        Ok(_) => std::fs::remove_file(path),
        Err(_) if path.is_file() => File::options().append(true).open(path).map(drop),
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        Err(error) => Err(error),
    }
}

pub fn make_folder(path: &Path) -> Result<()> {
    std::fs::create_dir_all(path).cannot(format_args!("make the folder {}", path.display()))
}

pub fn write(path: &Path, text: &str) -> Result<()> {
    std::fs::write(path, text).cannot(format_args!("write {}", path.display()))
}

pub fn save(results: &Results, path: &Path) -> Result<()> {
    results
        .save(path)
        .cannot(format_args!("write {}", path.display()))
}

pub fn save_report(results: &[Results], path: &Path) -> Result<Report> {
    let report = Report::new(results).cannot("make the report")?;
    write(path, &report.html)?;
    Ok(report)
}

pub fn check_agreement(results: &Results) -> Result<()> {
    if results.replicas_agree() {
        return Ok(());
    }
    let nodes = results.nodes.iter();
    let ends = nodes.map(|it| {
        format!(
            "\n  replica {}: clock {}, digest {}",
            it.id, it.clock, it.digest
        )
    });
    Err(Error::Failed(format!(
        "the replicas ended in different states:{}",
        ends.collect::<String>()
    )))
}

/// Lines up rows under a header. The first `names` columns are text, the rest figures.
pub fn table(header: &[&str], names: usize, rows: impl Iterator<Item = Vec<String>>) -> String {
    let header = header.iter().map(|title| (*title).to_owned()).collect();
    let rows: Vec<Vec<String>> = std::iter::once(header).chain(rows).collect();
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: Vec<usize> = (0..rows[0].len()).map(width).collect();
    let lines = rows.iter().map(|row| {
        let cells = row
            .iter()
            .zip(&widths)
            .enumerate()
            .map(|(column, (cell, &width))| {
                if column < names {
                    format!("{cell:<width$}")
                } else {
                    format!("{cell:>width$}")
                }
            });
        cells.collect::<Vec<_>>().join("  ")
    });
    lines.collect::<Vec<_>>().join("\n")
}

fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

fn latency(micros: u64) -> String {
    match micros {
        0 => "-".into(),
        _ => microseconds(micros as f64),
    }
}

/// One row for each run.
pub fn runs_table(runs: &[Results]) -> String {
    let header = [
        "scenario",
        "oracle",
        "replicas",
        "tx/s",
        "updates/s",
        "aborts",
        "SM runs",
        "update p50",
        "p99",
    ];
    let rows = runs.iter().map(|run| {
        vec![
            run.scenario.clone(),
            run.oracle.clone(),
            run.replicas.to_string(),
            si(run.throughput_tps),
            si(run.update_tps),
            percent(run.abort_rate),
            percent(run.sm_share),
            latency(run.update_latency_us.p50),
            latency(run.update_latency_us.p99),
        ]
    });
    table(&header, 2, rows)
}

/// One run, class by class.
pub fn details(run: &Results) -> String {
    let header = [
        "class",
        "committed",
        "DU runs",
        "SM runs",
        "local aborts",
        "global aborts",
        "p50",
        "p99",
        "p99.9",
    ];
    let rows = run.classes.iter().map(|class| {
        let (runs, aborts, times) = (class.runs, class.aborts, class.latency_us);
        let counts = [
            class.committed,
            runs.du,
            runs.sm,
            aborts.local,
            aborts.certification,
        ];
        let mut row = vec![class.name.clone()];
        row.extend(counts.map(|count| count.to_string()));
        row.extend([times.p50, times.p99, times.p999].map(latency));
        row
    });
    let backlog = match run.backlog_s {
        0.0 => String::new(),
        late => {
            format!("\nA replica fell {late:.1} s behind, so the rates are those that it kept up.")
        }
    };
    format!(
        "{}{backlog}\n\n{}",
        runs_table(std::slice::from_ref(run)),
        table(&header, 1, rows)
    )
}

/// A bar over the time under load of one or more runs. Off a terminal it shows nothing.
pub struct Progress {
    bar: ProgressBar,
    current: Arc<Mutex<CurrentRun>>,
}

#[derive(Default)]
struct CurrentRun {
    before: Duration,
    length: Duration,
    started: Option<Instant>,
}

impl Progress {
    const WIDTH: usize = 30;

    pub fn new(total: Duration) -> Progress {
        let current = Arc::new(Mutex::new(CurrentRun::default()));
        let shown = Arc::clone(&current);
        // Drawn from the time at each redraw, so that nobody has to move it.
        let draw = move |_: &ProgressState, out: &mut dyn std::fmt::Write| {
            let CurrentRun {
                before,
                length,
                started,
            } = *shown.lock();
            let done = before + started.map_or(Duration::ZERO, |at| at.elapsed().min(length));
            let share = done.div_duration_f64(total).min(1.0);
            let bar = "=".repeat((share * Self::WIDTH as f64) as usize);
            let _ = write!(out, "[{bar:<0$}] {1:3.0}%", Self::WIDTH, 100.0 * share);
        };
        let style =
            ProgressStyle::with_template("{load} {wide_msg}").expect("the template is valid");
        let bar = ProgressBar::no_length().with_style(style.with_key("load", draw));
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(200));
        }
        Progress { bar, current }
    }

    /// Moves on to a run that will be under load for `length`.
    pub fn next(&self, label: String, length: Duration) {
        self.bar.set_message(label);
        let mut current = self.current.lock();
        *current = CurrentRun {
            before: current.before + current.length,
            length,
            started: None,
        };
    }

    pub fn started(&self) {
        self.current.lock().started = Some(Instant::now());
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
