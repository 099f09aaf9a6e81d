//! The commands that make many runs and compare them.

use std::io::Write;
use std::path::{Path, PathBuf};

use bench_hashtable::Results;
use clap::Parser;
use htr_oracle::Policy;

use crate::cli::{CompareArgs, Options};
use crate::error::{Error, Result};
use crate::job::Job;
use crate::output::{self, Progress};
use crate::stop::Stop;

const DEFAULT_SCENARIOS: [&str; 3] = ["simple", "complex", "mixed"];
const DEFAULT_ORACLES: [Policy; 4] = [Policy::Du, Policy::Sm, Policy::HybMl, Policy::Adaptive];
/// Under this share of the better fixed mode, an oracle counts as behind.
const BEHIND: f64 = 0.9;
const DEFAULT_REPORT: &str = "bench-hashtable-report.html";

/// The run that needs no arguments.
pub fn default_run() -> Result<()> {
    let options = Options::parse_from(["", "--warmup", "1s", "--duration", "2s"]);
    let runs = plan(
        &options,
        &DEFAULT_SCENARIOS.map(PathBuf::from),
        &[3],
        &DEFAULT_ORACLES,
    )?;
    let results = run_all(&runs, |_, _| Ok(()))?;
    summarise(&results)?;
    // The table is the result, so a folder that takes no files is no failure.
    match output::save_report(&results, Path::new(DEFAULT_REPORT)) {
        Ok(_) => output::print(format_args!("Report: {DEFAULT_REPORT}")),
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "warning: {error}");
            Ok(())
        }
    }
}

pub fn compare(compare: &CompareArgs) -> Result<()> {
    let CompareArgs { options, out, .. } = compare;
    if options.json.is_some() {
        return Err(Error::Usage(
            "compare writes its result files to --out, not to --json".into(),
        ));
    }
    let scenarios = match compare.generated {
        Some(count) => (options.seed..=u64::MAX)
            .take(count)
            .map(|seed| format!("random:{seed}").into())
            .collect(),
        None => vec![options.scenario.clone()],
    };
    let runs = plan(options, &scenarios, &compare.replicas, &compare.oracles)?;
    output::make_folder(out)?;
    let mut names = Vec::new();
    let results = run_all(&runs, |number, results| {
        let mut name = file_name(results);
        if names.contains(&name) {
            name += &format!("-{number}");
        }
        names.push(name.clone());
        output::save(results, &out.join(name + ".json"))
    })?;
    summarise(&results)?;
    let page = out.join("report.html");
    output::save_report(&results, &page)?;
    output::print(format_args!("Report: {}", page.display()))
}

/// Names come from scenario files, so only plain characters of them reach the file system.
fn file_name(results: &Results) -> String {
    let plain = |name: &str| -> String {
        name.chars()
            .take(60)
            .map(|c| if c.is_ascii_alphanumeric() { c } else { '_' })
            .collect()
    };
    format!(
        "{}-{}-{}",
        plain(&results.scenario),
        plain(&results.oracle),
        results.replicas
    )
}

/// Checks every run before the first one starts.
fn plan(
    options: &Options,
    scenarios: &[PathBuf],
    sizes: &[usize],
    oracles: &[Policy],
) -> Result<Vec<(Job, usize)>> {
    let mut runs = Vec::new();
    for scenario in scenarios {
        for &replicas in sizes {
            for oracle in oracles {
                let mut options = options.clone();
                (options.scenario, options.oracle) = (scenario.clone(), vec![oracle.clone()]);
                runs.push((Job::new(&options, replicas)?, replicas));
            }
        }
    }
    Ok(runs)
}

fn run_all(
    runs: &[(Job, usize)],
    mut keep: impl FnMut(usize, &Results) -> Result<()>,
) -> Result<Vec<Results>> {
    let stop = Stop::on_signals()?;
    let progress = Progress::new(runs.iter().map(|(job, _)| job.length()).sum());
    let results = (1..).zip(runs).map(|(number, (job, replicas))| {
        let label = format!(
            "{number}/{}: {}, {}, {replicas} replicas",
            runs.len(),
            job.scenario.name,
            job.oracle(0)
        );
        progress.next(label, job.length());
        let results = crate::launch::run(job, *replicas, &stop, || progress.started())?;
        keep(number, &results)?;
        output::check_agreement(&results)?;
        Ok(results)
    });
    results.collect()
}

fn summarise(results: &[Results]) -> Result<()> {
    output::print(output::runs_table(results))?;
    output::print("\nIn every run, all replicas ended at the same clock and digest.")?;
    let mut seen = vec!["du", "sm"];
    for oracle in results.iter().map(|run| run.oracle.as_str()) {
        if !seen.contains(&oracle) {
            seen.push(oracle);
            against_fixed_modes(oracle, results).map_or(Ok(()), output::print)?;
        }
    }
    Ok(())
}

/// How an oracle did beside the better fixed mode, if both of those ran.
fn against_fixed_modes(oracle: &str, results: &[Results]) -> Option<String> {
    let ratios = results
        .iter()
        .filter(|run| run.oracle == oracle)
        .filter_map(|run| {
            let fixed = |mode| {
                let same =
                    |it: &&Results| (&it.scenario, it.replicas) == (&run.scenario, run.replicas);
                Some(
                    results
                        .iter()
                        .filter(same)
                        .find(|it| it.oracle == mode)?
                        .throughput_tps,
                )
            };
            let best = Some(fixed("du")?.max(fixed("sm")?)).filter(|tps| *tps > 0.0)?;
            Some((run.throughput_tps / best, run))
        });
    let mut ratios: Vec<_> = ratios.collect();
    ratios.sort_by(|a, b| a.0.total_cmp(&b.0));
    let at =
        |(ratio, run): &(f64, &Results)| format!("{ratio:.2} ({} ×{})", run.scenario, run.replicas);
    let (worst, best) = (at(ratios.first()?), at(ratios.last()?));
    let range = if ratios.len() == 1 {
        worst
    } else {
        let median = ratios[(ratios.len() - 1) / 2]
            .0
            .midpoint(ratios[ratios.len() / 2].0);
        let behind = ratios.partition_point(|(ratio, _)| *ratio < BEHIND);
        format!(
            "worst {worst}, median {median:.2}, best {best}; {behind} of {} under {BEHIND}",
            ratios.len()
        )
    };
    Some(format!("{oracle} over the better of du and sm: {range}"))
}
