//! Runs that can be compared, and the charts that compare them.

use super::chart::{Across, Chart, Scale, Series};
use crate::results::{ClassResult, Results};

/// These come first, and have the same colours in every plot.
const USUAL_ORACLES: [&str; 4] = ["du", "sm", "hybml", "adaptive"];

/// The runs of one scenario under equal options, by size of cluster.
pub(super) struct Group<'a> {
    pub(super) runs: Vec<&'a Results>,
}

fn distinct<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    items.fold(Vec::new(), |mut seen, item| {
        if !seen.contains(&item) {
            seen.push(item);
        }
        seen
    })
}

fn usual_place(oracle: &str) -> Option<usize> {
    USUAL_ORACLES.iter().position(|usual| *usual == oracle)
}

fn mixes_modes(run: &Results) -> bool {
    run.sm_share > 0.0 && run.sm_share < 1.0
}

fn updating(run: &Results) -> impl Iterator<Item = &ClassResult> {
    run.classes.iter().filter(|class| !class.read_only)
}

impl<'a> Group<'a> {
    /// Groups in the order in which they first appear.
    pub(super) fn all(results: &'a [Results]) -> Vec<Group<'a>> {
        let key = |run: &'a Results| (&run.scenario, &run.setting.options, run.simulated);
        let group = |wanted| {
            let mut runs: Vec<_> = results.iter().filter(|run| key(run) == wanted).collect();
            runs.sort_by_key(|run| (run.replicas, usual_place(&run.oracle).unwrap_or(usize::MAX)));
            Group { runs }
        };
        distinct(results.iter().map(key))
            .into_iter()
            .map(group)
            .collect()
    }

    pub(super) fn title(&self) -> String {
        let Results {
            scenario,
            simulated,
            ..
        } = self.runs[0];
        format!("{scenario}{}", if *simulated { " (simulated)" } else { "" })
    }

    pub(super) fn settings(&self, of: impl Fn(&'a Results) -> &'a String) -> Vec<&'a String> {
        distinct(
            self.runs
                .iter()
                .map(|run| of(run))
                .filter(|text| !text.is_empty()),
        )
    }

    pub(super) fn charts(&self) -> Vec<Chart> {
        let mut charts = vec![
            self.by_replicas("transactions a second", Scale::Amount, |run| {
                run.throughput_tps
            }),
            self.by_replicas("abort rate", Scale::Share, |run| run.abort_rate),
            self.mode_mix(),
        ];
        charts.extend(self.mode_mix_by_replicas());
        charts.extend([
            self.throughput_over_time(),
            self.latency(),
            self.memory_over_time(),
        ]);
        charts.retain(|chart| chart.series.iter().any(|series| !series.points.is_empty()));
        charts
    }

    fn sizes(&self) -> Vec<usize> {
        distinct(self.runs.iter().map(|run| run.replicas))
    }

    fn oracles(&self) -> Vec<&'a String> {
        distinct(self.runs.iter().map(|run| &run.oracle))
    }

    fn colour(&self, oracle: &str) -> usize {
        let others = self
            .oracles()
            .into_iter()
            .filter(|it| usual_place(it).is_none());
        usual_place(oracle)
            .unwrap_or_else(|| USUAL_ORACLES.len() + others.take_while(|it| *it != oracle).count())
    }

    fn runs_of(&self, oracle: &String) -> impl DoubleEndedIterator<Item = &'a Results> {
        self.runs
            .iter()
            .copied()
            .filter(move |run| run.oracle == *oracle)
    }

    fn chart(&self, subject: &str, scale: Scale, across: Across, series: Vec<Series>) -> Chart {
        // The mark comes first, so that no long name pushes it out of the title.
        let mark = if self.runs[0].simulated {
            "Simulated "
        } else {
            ""
        };
        Chart {
            title: format!("{mark}{}: {subject}", self.runs[0].scenario),
            scale,
            across,
            series,
        }
    }

    /// A series for each oracle, from its run on the largest cluster.
    fn of_largest(
        &self,
        subject: &str,
        scale: Scale,
        across: Across,
        points: impl Fn(&Results) -> Vec<(f64, f64)>,
    ) -> Chart {
        let several = self.sizes().len() > 1;
        let runs = self
            .oracles()
            .into_iter()
            .filter_map(|oracle| self.runs_of(oracle).next_back());
        let series = runs.map(|run| {
            let size = if several {
                format!(" ×{}", run.replicas)
            } else {
                String::new()
            };
            Series {
                name: format!("{}{size}", run.oracle),
                colour: self.colour(&run.oracle),
                points: points(run),
            }
        });
        self.chart(subject, scale, across, series.collect())
    }

    fn by_replicas(&self, subject: &str, scale: Scale, figure: fn(&Results) -> f64) -> Chart {
        if let [size] = self.sizes()[..] {
            let across = Across::Groups(vec![match size {
                1 => "1 replica".into(),
                _ => format!("{size} replicas"),
            }]);
            return self.of_largest(subject, scale, across, |run| vec![(0.0, figure(run))]);
        }
        let series = self.oracles().into_iter().map(|oracle| Series {
            name: oracle.clone(),
            colour: self.colour(oracle),
            points: self
                .runs_of(oracle)
                .map(|run| (run.replicas as f64, figure(run)))
                .collect(),
        });
        self.chart(subject, scale, Across::Replicas, series.collect())
    }

    fn class_names(&self) -> Vec<String> {
        distinct(
            self.runs
                .iter()
                .flat_map(|run| updating(run))
                .map(|class| class.name.clone()),
        )
    }

    /// Without the oracles of one mode, whose bars would only hide the others.
    fn mode_mix(&self) -> Chart {
        let names = self.class_names();
        let is_fixed = |run: &Results| ["du", "sm"].contains(&run.oracle.as_str());
        let all_fixed = self.runs.iter().all(|run| is_fixed(run));
        let mut chart = self.of_largest(
            "runs in SM mode",
            Scale::Share,
            Across::Groups(names.clone()),
            |run| {
                let place = |class: &ClassResult| names.iter().position(|name| *name == class.name);
                updating(run)
                    .filter(|_| all_fixed || !is_fixed(run))
                    .filter_map(|c| Some((place(c)? as f64, c.runs.sm_share())))
                    .collect()
            },
        );
        chart.series.retain(|series| !series.points.is_empty());
        chart
    }

    /// For each oracle that mixes the modes: how its classes move as the cluster grows.
    fn mode_mix_by_replicas(&self) -> Vec<Chart> {
        let mixes =
            |oracle: &&String| self.sizes().len() > 1 && self.runs_of(oracle).any(mixes_modes);
        let chart = |oracle: &String| {
            let series = (0..).zip(self.class_names()).map(|(colour, name)| {
                let points = self.runs_of(oracle).filter_map(|run| {
                    let class = updating(run).find(|class| class.name == name)?;
                    Some((run.replicas as f64, class.runs.sm_share()))
                });
                Series {
                    points: points.collect(),
                    name,
                    colour,
                }
            });
            let subject = format!("runs in SM mode under {oracle}");
            self.chart(&subject, Scale::Share, Across::Replicas, series.collect())
        };
        self.oracles()
            .into_iter()
            .filter(mixes)
            .map(chart)
            .collect()
    }

    fn phases(&self) -> Across {
        let phases = self.runs[self.runs.len() - 1].phases.iter();
        Across::Seconds(
            phases
                .map(|phase| (phase.start_s, phase.name.clone()))
                .collect(),
        )
    }

    fn throughput_over_time(&self) -> Chart {
        self.of_largest(
            "transactions a second, over time",
            Scale::Amount,
            self.phases(),
            |run| {
                run.timeline
                    .iter()
                    .map(|point| (point.t_s, point.tps))
                    .collect()
            },
        )
    }

    fn latency(&self) -> Chart {
        let across = Across::Steps(["p50", "p99", "p99.9"].map(String::from).to_vec());
        self.of_largest("latency of updates", Scale::Microseconds, across, |run| {
            let latency = run.update_latency_us;
            let points = [(0.0, latency.p50), (1.0, latency.p99), (2.0, latency.p999)].into_iter();
            points
                .filter(|point| point.1 > 0)
                .map(|(x, us)| (x, us as f64))
                .collect()
        })
    }

    fn memory_over_time(&self) -> Chart {
        self.of_largest(
            "MiB resident in the largest replica",
            Scale::Amount,
            self.phases(),
            |run| {
                let largest = run.nodes.iter().max_by_key(|node| node.peak_rss_bytes);
                let points = largest
                    .iter()
                    .flat_map(|node| &node.memory)
                    .filter(|p| p.rss_bytes > 0);
                points
                    .map(|point| (point.t_s, point.rss_bytes as f64 / f64::from(1 << 20)))
                    .collect()
            },
        )
    }
}
