//! The commands other than the comparisons: those that make a single run, and those that only read
//! files.

use std::path::Path;

use bench_hashtable::{Results, Scenario};
use htr::{Cluster, ReplicaId};

use crate::cli::{self, Options};
use crate::error::{Error, Result};
use crate::job::Job;
use crate::node::Endpoint;
use crate::output::{self, Progress};
use crate::stop::Stop;

/// Where launchers put a process's rank. `mpirun` comes first, as it can run under Slurm.
const RANK_VARIABLES: [&str; 4] = [
    "OMPI_COMM_WORLD_RANK",
    "PMI_RANK",
    "PMIX_RANK",
    "SLURM_PROCID",
];

fn progress(job: &Job, label: &str) -> Progress {
    let progress = Progress::new(job.length());
    progress.next(format!("{}, {label}", job.scenario.name), job.length());
    progress
}

fn check_json(options: &Options) -> Result<()> {
    options
        .json
        .as_deref()
        .map_or(Ok(()), output::check_destination)
}

fn check_undelayed(options: &Options) -> Result<()> {
    match options.round_trip {
        Some(_) => Err(Error::Usage(
            "--round-trip works only with run and compare".into(),
        )),
        None => Ok(()),
    }
}

fn publish(results: &Results, options: &Options) -> Result<()> {
    output::print(output::details(results))?;
    options
        .json
        .as_deref()
        .map_or(Ok(()), |path| output::save(results, path))
}

fn confirm_agreement(results: &Results) -> Result<()> {
    output::check_agreement(results)?;
    let peak_mib = results
        .nodes
        .iter()
        .map(|node| node.peak_rss_bytes >> 20)
        .max()
        .unwrap_or(0);
    results.nodes.first().map_or(Ok(()), |node| {
        output::print(format_args!(
            "\nEvery replica ended at clock {} with digest {}, and within {peak_mib} MiB.",
            node.clock, node.digest,
        ))
    })
}

pub fn run(run: &cli::RunArgs) -> Result<()> {
    let job = Job::new(&run.options, run.replicas)?;
    if job.oracles.len() > run.replicas {
        return Err(Error::Usage(
            "--oracle lists more oracles than there are replicas".into(),
        ));
    }
    check_json(&run.options)?;
    let stop = Stop::on_signals()?;
    let progress = progress(&job, &job.oracles.join(","));
    let results = crate::launch::run(&job, run.replicas, &stop, || progress.started())?;
    drop(progress);
    publish(&results, &run.options)?;
    confirm_agreement(&results)
}

pub fn node(node: &cli::NodeArgs) -> Result<()> {
    let path = node.cluster.as_deref().expect("clap requires it");
    let cluster = Cluster::load(path)?;
    let id = own_id(&cluster, path, node.id)?;
    check_undelayed(&node.options)?;
    let job = Job::new(&node.options, 1)?;
    let writes = cluster.members().iter().all(|member| id <= member.id);
    if writes {
        check_json(&node.options)?;
    }
    let stop = Stop::on_signals()?;
    output::start_logging(job.verbose);
    let progress = progress(&job, &format!("replica {id}"));
    let endpoint = Endpoint {
        cluster,
        id,
        listener: None,
    };
    let results = crate::node::run(&job, endpoint, &stop, || progress.started())?;
    drop(progress);
    if !writes {
        return output::check_agreement(&results);
    }
    publish(&results, &node.options)?;
    confirm_agreement(&results)
}

fn own_id(cluster: &Cluster, path: &Path, given: Option<u64>) -> Result<ReplicaId> {
    let (members, path) = (cluster.members(), path.display());
    if let Some(id) = given {
        let ids: Vec<u64> = members.iter().map(|member| member.id.0).collect();
        let cause = || Error::Usage(format!("{path} has no replica {id}; its ids are {ids:?}"));
        return cluster
            .member(ReplicaId(id))
            .map(|member| member.id)
            .ok_or_else(cause);
    }
    let rank = RANK_VARIABLES
        .iter()
        .find_map(|name| Some((name, std::env::var(name).ok()?)));
    let Some((name, rank)) = rank else {
        return Err(Error::Usage(
            "give --id, or start the nodes with srun or mpirun".into(),
        ));
    };
    let member = rank
        .trim()
        .parse()
        .ok()
        .and_then(|rank: usize| members.get(rank));
    member.map(|member| member.id).ok_or_else(|| {
        Error::Usage(format!(
            "{name} is {rank:?}, but {path} has ranks 0 to {}",
            members.len() - 1
        ))
    })
}

pub fn baseline(options: &Options) -> Result<()> {
    check_undelayed(options)?;
    let job = Job::new(options, 1)?;
    check_json(options)?;
    let stop = Stop::on_signals()?;
    let progress = progress(&job, "baseline");
    let results = crate::baseline::run(&job, &stop, || progress.started())?;
    drop(progress);
    publish(&results, options)
}

pub fn report(report: &cli::ReportArgs) -> Result<()> {
    output::check_destination(&report.out)?;
    let results: Vec<_> = report
        .results
        .iter()
        .map(|path| Results::load(path))
        .collect::<Result<_, _>>()?;
    let page = output::save_report(&results, &report.out)?;
    if let Some(folder) = &report.plots {
        output::make_folder(folder)?;
        for (number, svg) in (1..).zip(&page.plots) {
            output::write(&folder.join(format!("{number}.svg")), svg)?;
        }
    }
    output::print(format_args!("Report: {}", report.out.display()))
}

pub fn show(source: &Path) -> Result<()> {
    output::print(Scenario::load(source)?)
}
