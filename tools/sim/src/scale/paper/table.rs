//! The paper's claims, each beside what the simulation gave.

use std::collections::HashMap;

use bench_hashtable::{Results, si};
use htr_oracle::Policy::{self, Adaptive, Du, HybMl, Sm};

use super::{LIVE_SIZE, MISLABEL_SIZE, ORACLES, SLOW_LINK_SIZE, name, sizes};

/// What is compared, what the paper says, and what was simulated.
type Row = (&'static str, &'static str, String);

struct Runs<'a>(HashMap<&'a str, &'a Results>);

/// A Markdown table from the runs of the plan.
pub fn table(names: &[String], results: &[Results]) -> String {
    let runs = Runs(names.iter().map(String::as_str).zip(results).collect());
    let parts = [
        ("fitted", runs.fitted()),
        ("predicted", runs.predicted()),
        ("new", runs.new_figures()),
    ];
    let mut text = "| Figure | Kind | Paper | Simulated |\n|---|---|---|---|\n".to_owned();
    for (kind, rows) in parts {
        for (figure, paper, simulated) in rows {
            text += &format!("| {figure} | {kind} | {paper} | {simulated} |\n");
        }
    }
    text
}

fn percent(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}

fn gain(ratio: f64) -> String {
    match (100.0 * (ratio - 1.0)).round() {
        0.0 => "0%".into(),
        percent => format!("{percent:+}%"),
    }
}

fn list(items: impl IntoIterator<Item = String>) -> String {
    items.into_iter().collect::<Vec<_>>().join(", ")
}

/// The size with the largest figure, and that figure.
fn best(series: &str, figure: impl Fn(usize) -> f64) -> (usize, f64) {
    let figures = sizes(series).iter().map(|size| (*size, figure(*size)));
    figures.fold((0, f64::MIN), |a, b| if b.1 > a.1 { b } else { a })
}

/// The least and the largest figure over all sizes.
fn span(series: &str, show: fn(f64) -> String, figure: impl Fn(usize) -> f64) -> String {
    let (least, most) = (-best(series, |it| -figure(it)).1, best(series, &figure).1);
    format!("{} to {}", show(least), show(most))
}

/// The least size from which a condition holds in all larger clusters too.
fn holds_from(series: &str, holds: impl Fn(usize) -> bool) -> Option<usize> {
    sizes(series)
        .iter()
        .copied()
        .rev()
        .take_while(|it| holds(*it))
        .last()
}

fn from(size: Option<usize>) -> String {
    size.map_or("never".into(), |size| format!("from {size}"))
}

/// Throughput in the second half of a phase, when the last one's requests have mostly finished.
fn phase_tps(run: &Results, phase: &str) -> f64 {
    let mut phases = run.phases.iter().skip_while(|it| it.name != phase);
    let start_s = phases.next().map_or(0.0, |it| it.start_s);
    let end_s = phases.next().map_or(run.duration_s, |it| it.start_s);
    // Off the ends of the steps, which rounding may put on either side.
    let half = (start_s + end_s) / 2.0 + 1e-6..end_s + 1e-6;
    let steps = run.timeline.iter().filter(|it| half.contains(&it.t_s));
    steps.clone().map(|it| it.tps).sum::<f64>() / steps.count() as f64
}

impl Runs<'_> {
    fn get(&self, series: &str, oracle: &Policy, size: usize) -> &Results {
        self.0[name(series, oracle, size).as_str()]
    }

    fn tps(&self, series: &str, oracle: &Policy, size: usize) -> f64 {
        self.get(series, oracle, size).throughput_tps
    }

    fn ratio(&self, series: &str, (over, under): (Policy, Policy)) -> impl Fn(usize) -> f64 {
        move |size| self.tps(series, &over, size) / self.tps(series, &under, size)
    }

    fn live_ratio(&self, phase: &str, (over, under): (Policy, Policy)) -> f64 {
        let tps = |oracle| phase_tps(self.get("live", oracle, LIVE_SIZE), phase);
        tps(&over) / tps(&under)
    }

    fn peak(&self, series: &str, oracle: &Policy) -> String {
        let (size, tps) = best(series, |size| self.tps(series, oracle, size));
        format!("{}/s at {size}", si(tps))
    }

    /// By the rate of updates, which the applier sets. That of all requests varies with their mix.
    fn plateau(&self, series: &str) -> String {
        let updates = |size| self.get(series, &Sm, size).update_tps;
        let reached = holds_from(series, |size| updates(size) > 0.98 * updates(20));
        let level = self.tps(series, &Sm, reached.unwrap_or(20));
        format!("{}/s {}", si(level), from(reached))
    }

    fn crossing(&self, series: &str) -> String {
        from(holds_from(series, |size| {
            self.ratio(series, (Du, Sm))(size) < 1.0
        }))
    }

    fn largest_gain(&self, oracles: (Policy, Policy)) -> String {
        let (size, ratio) = best("complex", self.ratio("complex", oracles));
        format!("{} at {size}", gain(ratio))
    }

    /// From which size each class commits mostly in SM mode under HybML.
    fn moves(&self, series: &str) -> String {
        let classes = |size| &self.get(series, &HybMl, size).classes;
        let moves = classes(20)
            .iter()
            .enumerate()
            .rev()
            .filter_map(|(at, class)| {
                let in_sm = |size| {
                    classes(size)
                        .get(at)
                        .is_some_and(|it| it.runs.sm > it.committed / 2)
                };
                Some((holds_from(series, in_sm)?, &class.name))
            });
        let mut moves: Vec<_> = moves.collect();
        moves.sort_by_key(|(size, _)| *size);
        match moves.is_empty() {
            true => "none".into(),
            false => list(
                moves
                    .iter()
                    .map(|(size, name)| format!("{name} from {size}")),
            ),
        }
    }

    /// Aborted runs and commits of a class of Complex, under DU at 20 replicas.
    fn aborts(&self, class: &str) -> (f64, f64) {
        let classes = &self.get("complex", &Du, 20).classes;
        let class = classes.iter().find(|it| it.name == class);
        class.map_or((f64::NAN, f64::NAN), |it| {
            let aborts = it.aborts.local as f64 + it.aborts.certification as f64;
            (aborts, it.committed as f64)
        })
    }

    #[rustfmt::skip]
    fn fitted(&self) -> Vec<Row> {
        let aborts = |series| percent(self.get(series, &Du, 20).abort_rate);
        let (t1, t10) = (self.aborts("T1"), self.aborts("T10"));
        vec![
            ("Simple: SM levels", "150k/s from 4", self.plateau("simple")),
            ("Simple: DU peaks", "at 5", self.peak("simple", &Du)),
            ("Simple: DU is below SM", "from 10", self.crossing("simple")),
            ("Simple: DU aborts at 20", "almost 40%", aborts("simple")),
            ("Complex: SM levels", "160k/s from 5", self.plateau("complex")),
            ("Complex: DU peaks", "200k/s at 8", self.peak("complex", &Du)),
            ("Complex: DU is below SM", "from 15", self.crossing("complex")),
            ("Complex: DU aborts at 20", "as in Simple", aborts("complex")),
            ("Complex: DU aborts of T1 at 20", "4%", percent(t1.0 / (t1.0 + t1.1))),
            ("Complex: DU aborts per commit of T10 at 20", "150", format!("{:.0}", t10.0 / t10.1)),
        ]
    }

    #[rustfmt::skip]
    fn predicted(&self) -> Vec<Row> {
        let beside_better = |size| {
            let ratio = |under| self.ratio("simple", (HybMl, under))(size);
            ratio(Du).min(ratio(Sm))
        };
        let aborts = span("complex", percent, |size| self.get("complex", &HybMl, size).abort_rate);
        let mislabelled = |series| format!("{}/s at {MISLABEL_SIZE}", si(self.tps(series, &HybMl, MISLABEL_SIZE)));
        let live = |phase, under| gain(self.live_ratio(phase, (HybMl, under)));
        let both = |phase| list([live(phase, Du), live(phase, Sm)]);
        vec![
            ("Simple: HybML over the better of DU and SM", "level, but at 10 to 12", span("simple", gain, beside_better)),
            ("Simple: HybML moves to SM", "T1 between 12 and 15", self.moves("simple")),
            ("Complex: HybML peaks", "280k/s (75% over 160k/s)", self.peak("complex", &HybMl)),
            ("Complex: HybML over DU, at most", "+40%", self.largest_gain((HybMl, Du))),
            ("Complex: HybML over SM, at most", "+75%", self.largest_gain((HybMl, Sm))),
            ("Complex: HybML aborts", "7% to 8%", aborts),
            ("Complex: HybML moves to SM", "T10, then T9, T8, T7", self.moves("complex")),
            ("Complex: HybML, 10% wrong labels", "240k/s at its peak", mislabelled("mislabel10")),
            ("Complex: HybML, 30% wrong labels", "200k/s at its peak", mislabelled("mislabel30")),
            ("Complex-Live b: HybML over DU, SM", "+50%, +70%", both("b")),
            ("Complex-Live c: HybML over DU", "+15%", live("c", Du)),
            ("Complex-Live d: HybML over DU, SM", "+65%, +50%", both("d")),
        ]
    }

    #[rustfmt::skip]
    fn new_figures(&self) -> Vec<Row> {
        let slow = |oracle: &Policy| format!("{oracle} {}/s", si(self.tps("slow", oracle, SLOW_LINK_SIZE)));
        let in_sm = |series| percent(self.get(series, &HybMl, SLOW_LINK_SIZE).sm_share);
        let over_hybml = |series| span(series, gain, self.ratio(series, (Adaptive, HybMl)));
        let live = ["a", "b", "c", "d", "e"].map(|it| gain(self.live_ratio(it, (Adaptive, HybMl))));
        vec![
            ("Simple at 3: HybML's runs in SM, fast and slow link", "", list([in_sm("simple"), in_sm("slow")])),
            ("Simple at 3, slow link", "", list(ORACLES.iter().map(slow))),
            ("Simple: `adaptive` over HybML, 3 to 20", "", over_hybml("simple")),
            ("Complex: `adaptive` over HybML, 3 to 20", "", over_hybml("complex")),
            ("Complex-Live a to e: `adaptive` over HybML", "", list(live)),
        ]
    }
}
