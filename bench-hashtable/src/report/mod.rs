//! One self-contained HTML page about any number of runs.

mod chart;
mod group;
mod text;

use crate::results::Results;
use group::Group;
use text::escape;
pub use text::{microseconds, si};

const HEAD: &str = r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>HTR hashtable benchmark</title>
<style>
body { font: 15px/1.45 sans-serif; color: #222; background: #fff; max-width: 1160px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.8em; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 0 1em; }
dt { color: #666; grid-column: 1; }
dd { margin: 0; grid-column: 2; }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums; }
th, td { padding: .15em .8em; text-align: right; border-bottom: 1px solid #e4e4e4; }
th:first-child, td:first-child { text-align: left; }
svg { max-width: 100%; height: auto; margin: 0 12px 12px 0; vertical-align: top; }
.simulated { background: #fff3cd; padding: .4em .8em; }
</style>
</head>
<body>
<h1>HTR hashtable benchmark</h1>
"#;

const COLUMNS: [&str; 9] = [
    "oracle",
    "replicas",
    "transactions/s",
    "updates/s",
    "aborts",
    "SM runs",
    "update p50",
    "update p99",
    "final states",
];

/// A plot could not be drawn.
#[derive(Debug, thiserror::Error)]
#[error("cannot draw a plot: {0}")]
pub struct ReportError(#[from] chart::DrawError);

/// Tables and plots of some runs. Runs of one scenario under equal options share a section.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// The page. It loads nothing and runs no script.
    pub html: String,
    /// The page's plots in order, each a whole SVG file.
    pub plots: Vec<String>,
}

impl Report {
    /// Draws the report.
    pub fn new(results: &[Results]) -> Result<Report, ReportError> {
        let mut report = Report {
            html: HEAD.to_owned(),
            plots: Vec::new(),
        };
        for group in Group::all(results) {
            report.html += &introduction(&group);
            report.html += &table(&group);
            for chart in group.charts() {
                let svg = chart.svg()?;
                report.html += &svg;
                report.plots.push(svg);
            }
            report.html += &reasons(&group);
        }
        report.html += "</body>\n</html>\n";
        Ok(report)
    }
}

fn elements(tag: &str, texts: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    texts
        .into_iter()
        .map(|text| format!("<{tag}>{}</{tag}>", escape(text.as_ref())))
        .collect()
}

fn introduction(group: &Group<'_>) -> String {
    let mut html = elements("h2", [group.title()]);
    if group.runs[0].simulated {
        html += "<p class=\"simulated\">These figures are simulated, not measured.</p>";
    }
    html += "<dl>";
    let facts = [
        ("Hardware", group.settings(|run| &run.setting.hardware)),
        ("Command", group.settings(|run| &run.setting.command)),
        ("Options", group.settings(|run| &run.setting.options)),
    ];
    for (term, texts) in facts.into_iter().filter(|(_, texts)| !texts.is_empty()) {
        html += &(elements("dt", [term]) + &elements("dd", texts));
    }
    html + "</dl>\n"
}

fn table(group: &Group<'_>) -> String {
    let rows = group.runs.iter().map(|run| {
        let cells = [
            run.oracle.clone(),
            run.replicas.to_string(),
            si(run.throughput_tps),
            si(run.update_tps),
            format!("{:.1}%", 100.0 * run.abort_rate),
            format!("{:.1}%", 100.0 * run.sm_share),
            microseconds(run.update_latency_us.p50 as f64),
            microseconds(run.update_latency_us.p99 as f64),
            if run.replicas_agree() {
                "equal"
            } else {
                "DIFFERENT"
            }
            .to_owned(),
        ];
        format!("<tr>{}</tr>\n", elements("td", cells))
    });
    format!(
        "<table>\n<tr>{}</tr>\n{}</table>\n",
        elements("th", COLUMNS),
        rows.collect::<String>()
    )
}

fn reasons(group: &Group<'_>) -> String {
    let lines = group.runs.iter().flat_map(|run| {
        run.classes.iter().filter_map(|class| {
            let preference = class.preference.as_ref()?;
            Some(format!(
                "{} ×{}, {}: {preference}",
                run.oracle, run.replicas, class.name
            ))
        })
    });
    match elements("li", lines).as_str() {
        "" => String::new(),
        items => format!(
            "<details><summary>What the oracles favoured at the end</summary><ul>{items}</ul></details>\n"
        ),
    }
}
