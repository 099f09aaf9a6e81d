//! Medians and ratios, as Markdown tables.

use std::fmt::Write;

use bench_hashtable::si;
use clap::ValueEnum;

use crate::case::Case;
use crate::ordering::{self, LOADS};
use crate::sample::Sample;
use crate::{services, transactions, update};

/// The samples of all rounds.
#[derive(Debug, Default)]
pub struct Samples(pub Vec<(Case, Sample)>);

type Line = Vec<String>;

fn ordered(row: ordering::Row, in_flight: u64) -> Case {
    Case::Ordering { row, in_flight }
}

impl Samples {
    fn sorted(&self, case: Case, figure: impl Fn(&Sample) -> Option<f64>) -> Vec<f64> {
        let samples = self.0.iter().filter(|(it, _)| *it == case);
        let mut values: Vec<_> = samples.filter_map(|(_, sample)| figure(sample)).collect();
        values.sort_by(f64::total_cmp);
        values
    }

    fn rate(&self, case: Case) -> Option<f64> {
        median(&self.sorted(case, |sample| Some(sample.per_second)))
    }

    fn latency_us(&self, case: Case) -> Option<f64> {
        median(&self.sorted(case, |sample| sample.median_latency_us))
    }

    fn best_rate(&self, cases: impl Iterator<Item = Case>) -> Option<f64> {
        cases.filter_map(|case| self.rate(case)).reduce(f64::max)
    }

    fn rate_with_range(&self, case: Case) -> String {
        let rates = self.sorted(case, |sample| Some(sample.per_second));
        match (median(&rates), &rates[..]) {
            (Some(rate), [low, .., high]) => format!("{} ({}-{})", si(rate), si(*low), si(*high)),
            (rate, _) => rate.map_or("-".into(), si),
        }
    }

    /// Every table that has a sample.
    pub fn render(&self) -> String {
        let has = |is_part: fn(&Case) -> bool| self.0.iter().any(|(case, _)| is_part(case));
        let mut text = String::new();
        if has(|case| matches!(case, Case::Ordering { in_flight: 2.., .. })) {
            text += &self.ordering_headline();
            text += &self.ordering_rates();
            text += &self.ordering_ratios();
        }
        if has(|case| matches!(case, Case::Ordering { in_flight: 1, .. })) {
            text += &self.latencies();
        }
        if has(|case| matches!(case, Case::Transactions { .. })) {
            text += &self.transactions();
        }
        if has(Case::is_service) {
            text += &self.services();
        }
        text
    }

    fn by_load(title: &str, cell: impl Fn(ordering::Row, u64) -> String) -> String {
        let rows = ordering::Row::value_variants().iter();
        let lines = rows.map(|&row| line(row.label(), LOADS.map(|load| cell(row, load))));
        table(title, loads(), lines)
    }

    fn ordering_rates(&self) -> String {
        let title = "Ordering, messages a second: median (lowest-highest)";
        Samples::by_load(title, |row, load| self.rate_with_range(ordered(row, load)))
    }

    fn over_best_peer(&self, row: ordering::Row, load: u64) -> String {
        let rows = ordering::Row::value_variants().iter();
        let peers = rows.filter(|it| it.is_peer()).map(|&it| ordered(it, load));
        ratio(self.rate(ordered(row, load)), self.best_rate(peers))
    }

    /// HTR runs on `tob::start`, so this row is what its users get.
    fn ordering_headline(&self) -> String {
        let ratios = LOADS.map(|load| self.over_best_peer(ordering::Row::TobThreaded, load));
        let headline = line("`tob::start` over the best peer", ratios);
        table("Ordering, as HTR uses it", loads(), [headline].into_iter())
    }

    fn ordering_ratios(&self) -> String {
        let title = "Ordering, over the best peer";
        Samples::by_load(title, |row, load| self.over_best_peer(row, load))
    }

    fn latencies(&self) -> String {
        let floor_us = self.latency_us(ordered(ordering::Row::Floor, 1));
        let orderings = ordering::Row::value_variants().iter();
        let updates = update::Row::value_variants().iter();
        let cases = (orderings.map(|&row| (row.label(), ordered(row, 1))))
            .chain(updates.map(|&row| (row.label(), Case::Update { row })));
        let lines = cases.filter_map(|(label, case)| {
            let us = self.latency_us(case)?;
            Some(line(label, [format!("{us:.1}"), ratio(Some(us), floor_us)]))
        });
        let head = line("", ["microseconds", "over the floor"]);
        table("Median latency with one in flight", head, lines)
    }

    fn transactions(&self) -> String {
        let (rows, case) = (transactions::Row::value_variants(), |row| {
            Case::Transactions { row }
        });
        let best = self.best_rate(rows.iter().filter(|it| it.is_peer()).map(|&it| case(it)));
        let lines = rows.iter().map(|&row| {
            let figure = match row.obstacle() {
                Some(obstacle) => format!("skipped: {obstacle}"),
                None => self.rate_with_range(case(row)),
            };
            let (rate, array) = (self.rate(case(row)), self.rate(case(row.baseline())));
            line(row.label(), [figure, ratio(rate, array), ratio(rate, best)])
        });
        let head = line(
            "",
            [
                "a second",
                "over the array that reads alike",
                "over the best peer",
            ],
        );
        let title = "Transactions of the Simple scenario: median (lowest-highest)";
        table(title, head, lines)
    }

    fn services(&self) -> String {
        use services::{Row, Work};
        let (rows, works) = (Row::value_variants(), Work::value_variants());
        let by_work =
            |label, cell: &dyn Fn(Work) -> String| line(label, works.iter().map(|&it| cell(it)));
        let rates = rows.iter().map(|&row| {
            by_work(row.label(), &|work| match row.obstacle() {
                Some(obstacle) => format!("skipped: {obstacle}"),
                None => self.rate_with_range(Case::service(row, work)),
            })
        });
        let htr = |work| self.rate(Case::service(Row::Htr, work));
        let peers = |work| {
            rows.iter()
                .filter(|it| **it != Row::Htr)
                .map(move |&it| Case::service(it, work))
        };
        let ratios = [
            by_work("HTR over `small` on disk", &|work| {
                ratio(htr(work), self.rate(Case::Small))
            }),
            by_work("HTR over the best peer", &|work| {
                ratio(htr(work), self.best_rate(peers(work)))
            }),
        ];
        let title = format!(
            "Services on three durable replicas, transactions a second: median (lowest-highest)\n\
             HTR's `small` on disk made {}.",
            self.rate_with_range(Case::Small)
        );
        table(
            &title,
            by_work("", &|work| work.label().into()),
            rates.chain(ratios),
        )
    }
}

fn loads() -> Line {
    line("in flight", LOADS.map(|load| load.to_string()))
}

fn median(sorted: &[f64]) -> Option<f64> {
    let lower = sorted.get(sorted.len().checked_sub(1)? / 2)?;
    Some(lower.midpoint(sorted[sorted.len() / 2]))
}

fn ratio(value: Option<f64>, base: Option<f64>) -> String {
    match value.zip(base).map(|(value, base)| value / base) {
        Some(ratio) if ratio < 0.1 => format!("{ratio:.3}"),
        Some(ratio) if ratio.is_finite() => format!("{ratio:.2}"),
        _ => "-".into(),
    }
}

fn line(label: &str, cells: impl IntoIterator<Item = impl Into<String>>) -> Line {
    let cells = cells.into_iter().map(Into::into);
    [label.to_owned()].into_iter().chain(cells).collect()
}

fn table(title: &str, head: Line, body: impl Iterator<Item = Line>) -> String {
    let mut lines: Vec<_> = [head].into_iter().chain(body).collect();
    let width = |at: usize| lines.iter().map(|it| it[at].chars().count()).max();
    let widths: Vec<_> = (0..lines[0].len()).filter_map(width).collect();
    lines.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect());
    let mut text = format!("\n{title}\n\n");
    for line in lines {
        for (cell, width) in line.iter().zip(&widths) {
            let _ = write!(text, "| {cell:width$} ");
        }
        text += "|\n";
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ordering::Row;

    #[test]
    fn a_median_is_the_middle_or_between_the_two_in_it() {
        assert_eq!(median(&[]), None);
        assert_eq!(median(&[1.0, 2.0, 9.0]), Some(2.0));
        assert_eq!(median(&[1.0, 2.0, 4.0, 9.0]), Some(3.0));
    }

    fn render(rates: impl IntoIterator<Item = (Case, f64)>) -> String {
        let sample = |per_second| Sample {
            per_second,
            median_latency_us: None,
        };
        let samples = rates.into_iter().map(|(case, rate)| (case, sample(rate)));
        Samples(samples.collect()).render()
    }

    #[test]
    fn the_headline_is_tob_start_over_a_peer_that_is_neither_the_floor_nor_ours() {
        let rates = [
            (Row::Floor, 800.0),
            (Row::OmnipaxosPacked, 100.0),
            (Row::RaftPacked, 200.0),
            (Row::TobInline, 300.0),
            (Row::TobThreaded, 150.0),
        ];
        let text = render(rates.map(|(row, rate)| (ordered(row, 64), rate)));
        let first = text.lines().find(|line| line.contains("tob::")).unwrap();
        assert!(first.contains("`tob::start` over the best peer"), "{text}");
        assert!(first.contains("0.75"), "{text}");
        let inline = text.lines().rfind(|line| line.contains("Inline")).unwrap();
        assert!(inline.contains("1.50"), "{text}");
    }

    #[test]
    fn a_service_is_set_against_small_and_the_best_peer_of_its_workload() {
        use services::{Row, Work};
        let text = render([
            (Case::Small, 1000.0),
            (Case::service(Row::Htr, Work::Tpcc), 600.0),
            (Case::service(Row::Postgres, Work::Tpcc), 200.0),
            (Case::service(Row::Tarantool, Work::Tpcc), 100.0),
            (Case::service(Row::Tarantool, Work::Transfers), 900.0),
        ]);
        for (label, ratio) in [("over `small`", "0.60"), ("over the best peer", "3.00")] {
            let line = text.lines().find(|line| line.contains(label));
            assert!(line.unwrap().contains(ratio), "{text}");
        }
    }

    #[test]
    fn each_way_of_reading_has_its_own_baseline() {
        use transactions::Row;
        let rates = [
            (Row::ArraySingle, 100.0),
            (Row::Array, 400.0),
            (Row::HtrSingle, 20.0),
            (Row::HtrBatched, 160.0),
        ];
        let text = render(rates.map(|(row, rate)| (Case::Transactions { row }, rate)));
        for (row, ratio) in [(Row::HtrSingle, "0.20"), (Row::HtrBatched, "0.40")] {
            let line = text.lines().find(|line| line.contains(row.label()));
            assert!(line.unwrap().contains(ratio), "{text}");
        }
    }
}
