//! One run: check every replica, measure a window of load, and check every replica again.

use std::thread;
use std::time::{Duration, Instant};

use bench_hashtable::program::error::{Context, Error, Result};
use bench_hashtable::program::output::Progress;
use bench_hashtable::program::stop::{POLL, Stop};
use bench_hashtable::program::{flags, machine};
use bench_hashtable::{Setting, Tally};
use htr::{Client, Cluster, Options, Pending, Query, ReplicaId};
use htr_oltp::{Audit, Audited, Workload};

use crate::cli::LoadArgs;
use crate::load::{Load, connect};
use crate::probe::{self, Probe, Reading};
use crate::report::{Inspection, Report};
use crate::verdict;
use crate::window::{Sample, Window};

pub struct Run<'a, W> {
    pub workload: &'a W,
    /// The flags that change the requests and not the data.
    pub skew_flags: &'a str,
    pub clients: usize,
    pub args: &'a LoadArgs,
    pub stop: &'a Stop,
}

/// What a run does while it waits: it looks for reasons to give up.
struct Watch<'a> {
    stop: &'a Stop,
    supervise: &'a mut dyn FnMut(Duration) -> Result<()>,
    window_opens: Option<Instant>,
}

/// For each replica, a client that knows no other.
type Monitors<S> = [(ReplicaId, Client<S>)];

impl<W: Workload> Run<'_, W> {
    /// Calls `supervise` every few milliseconds with the time since the window opened, or zero.
    pub fn on(
        &self,
        cluster: &Cluster,
        mut supervise: impl FnMut(Duration) -> Result<()>,
    ) -> Result<Report> {
        let watch = &mut Watch {
            stop: self.stop,
            supervise: &mut supervise,
            window_opens: None,
        };
        let options = Options::new().timeout(self.args.timeout);
        let monitors = cluster.members().iter();
        let monitors = monitors.map(|member| Ok((member.id, connect(cluster, [member], options)?)));
        let monitors = monitors.collect::<Result<Vec<_>>>()?;

        let data = probe::data(self.workload);
        let before = watch.inspect(&monitors, options)?;
        if let Some(Inspection { id, reading, .. }) =
            before.iter().find(|it| it.reading.data != data)
        {
            let cause = format!(
                "the load is for `{data}`, but replica {id} runs `{}`",
                reading.data
            );
            return Err(Error::Usage(cause));
        }

        let progress = Progress::new(self.args.warmup + self.args.duration);
        progress.next(data, self.args.warmup + self.args.duration);
        progress.started();
        let load = Load::start(self.workload, cluster, self.clients, self.args.seed)?;
        let window = self.measure(&load, &monitors, watch)?;
        drop(progress);

        let after = watch.inspect(&monitors, options)?;
        let acknowledged = load.acknowledged();
        let audits = Vec::from_iter(after.iter().map(|it| (it.id, &it.findings)));
        let faults = verdict::faults(
            W::CLASSES,
            &before[0].findings.ledger,
            &acknowledged,
            &audits,
        );
        let setting = self.setting(&after[0].reading);
        Ok(Report::new::<W>(
            setting,
            &window,
            &before,
            &after,
            &acknowledged,
            faults,
        ))
    }

    fn measure(
        &self,
        load: &Load,
        monitors: &Monitors<W::State>,
        watch: &mut Watch,
    ) -> Result<Window> {
        let LoadArgs {
            warmup,
            duration,
            timeout,
            ..
        } = *self.args;
        let (opens, steps) = (Instant::now() + warmup, Tally::ticks_in(duration));
        watch.window_opens = Some(opens);
        let (mut samples, mut probes, mut latencies) = (Vec::new(), Vec::new(), Vec::new());
        for step in 0..=steps {
            let due = opens + duration * step / steps;
            while let Some(left) = due.checked_duration_since(Instant::now()) {
                watch.pause(left)?;
                load.check()?;
            }
            if step == 0 || step == steps {
                latencies = load.take_latencies();
            }
            samples.push(Sample::take(load));
            // Nothing waits for these here, since a replica may be down.
            probes.push(Vec::from_iter(
                monitors.iter().map(|(_, it)| it.submit(Probe)),
            ));
        }
        load.close();

        let deadline = Instant::now() + timeout;
        while let running @ 1.. = load.running() {
            watch.pause(POLL)?;
            if Instant::now() > deadline {
                let cause =
                    format!("{running} requests were not finished {timeout:?} after the window");
                return Err(Error::Failed(cause));
            }
        }
        load.check()?;
        for (sample, probes) in samples.iter_mut().zip(probes) {
            for probe in probes {
                sample.readings.push(watch.wait(probe)?.ok());
            }
        }
        Ok(Window {
            length: duration,
            samples,
            latencies,
        })
    }

    fn setting(&self, replica: &Reading) -> Setting {
        let (data, skew) = (self.workload.data_flags(), self.skew_flags);
        Setting {
            command: flags::command_line("htr-oltp"),
            hardware: machine::description(),
            options: format!(
                "{data}{skew} --durability {} --clients {}",
                replica.durability, self.clients
            ),
        }
    }
}

impl Watch<'_> {
    fn pause(&mut self, at_most: Duration) -> Result<()> {
        thread::sleep(at_most.min(POLL));
        self.stop.check()?;
        (self.supervise)(self.window_opens.map_or(Duration::ZERO, |at| at.elapsed()))
    }

    fn wait<T>(&mut self, pending: Pending<T>) -> Result<Result<T, htr::Error>> {
        while !pending.is_finished() {
            self.pause(POLL)?;
        }
        Ok(pending.wait())
    }

    /// Each replica's own answer, once it has every commit that was acknowledged.
    fn ask<S, Q: Query<S> + Copy>(
        &mut self,
        monitors: &Monitors<S>,
        query: Q,
        options: Options,
    ) -> Result<Vec<Q::Output>> {
        let submit = |client: &Client<S>| client.with(options.linearizable()).submit(query);
        let answers = Vec::from_iter(monitors.iter().map(|(id, client)| (id, submit(client))));
        let answers = answers.into_iter();
        answers
            .map(|(id, it)| {
                self.wait(it)?
                    .cannot(format_args!("get an answer from replica {id}"))
            })
            .collect()
    }

    /// Reads the memory first, so that it holds nothing of the audit.
    fn inspect<S: Audited>(
        &mut self,
        monitors: &Monitors<S>,
        options: Options,
    ) -> Result<Vec<Inspection>> {
        let readings = self.ask(monitors, Probe, options)?;
        let findings = self.ask(monitors, Audit, options)?;
        let replicas = monitors.iter().zip(readings).zip(findings);
        Ok(replicas
            .map(|(((id, _), reading), findings)| Inspection {
                id: *id,
                reading,
                findings,
            })
            .collect())
    }
}
