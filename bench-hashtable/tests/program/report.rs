//! Merging tallies, and the page made from result files.

use std::time::Duration;

use bench_hashtable::{Counts, Latencies, NodeResult, Results, Scenario, Setting, Tally, Tick, si};

use crate::harness::{Folder, assert_says};

/// A result file with no more than outside tools must write.
const BARE: &str = r#"{
  "format": 1, "scenario": "simple", "oracle": "hybml", "replicas": 3, "simulated": false,
  "duration_s": 10.0, "throughput_tps": 0.0, "update_tps": 0.0, "abort_rate": 0.0,
  "classes": [{"name": "T1", "committed": 0, "runs": {"du": 0, "sm": 0},
    "aborts": {"local": 0, "certification": 0}, "latency_us": {"p50": 0, "p99": 0, "p999": 0}}],
  "nodes": [{"id": 1, "clock": 0, "digest": "0", "peak_rss_bytes": 0}],
  "timeline": [{"t_s": 0.5, "tps": 0.0}]
}"#;

/// One replica of `simple` for two seconds, with `updates` of one latency and 10 aborts.
fn node(id: u64, updates: u64, latency_us: u64) -> (NodeResult, Tally) {
    let reads = Counts {
        read_only: 100,
        ..Counts::default()
    };
    let writes = Counts {
        updates,
        sm: 5,
        local_aborts: 4,
        certification_aborts: 6,
        read_only: 0,
    };
    let mut latencies = Latencies::default();
    (0..updates).for_each(|_| latencies.record(Duration::from_micros(latency_us)));
    let tally = Tally {
        counts: vec![reads, writes],
        latencies: vec![Latencies::default(), latencies],
        preferences: Vec::new(),
        ticks: vec![Tick {
            span: Duration::from_secs(2),
            counts: reads + writes,
            rss_bytes: 1 << 20,
        }],
    };
    // As between nodes, the tally travels in its serialised form.
    let tally = serde_json::from_value(serde_json::to_value(tally).unwrap()).unwrap();
    (
        NodeResult {
            id,
            oracle: "du".into(),
            ..NodeResult::default()
        },
        tally,
    )
}

fn merged() -> Results {
    let nodes = vec![node(1, 170, 100), node(2, 10, 10_000)];
    Results::merge(
        &Scenario::load("simple").unwrap(),
        Setting::default(),
        Duration::from_secs(2),
        nodes,
    )
}

#[test]
fn a_backlog_is_not_throughput() {
    for (applied, expected) in [([1000, 990], (190.0, 0.0)), ([1000, 500], (95.0, 2.0))] {
        let mut results = merged();
        results.charge_backlog(&applied);
        assert_eq!((results.throughput_tps, results.backlog_s), expected);
        assert_eq!(results.timeline[0].tps, expected.0);
    }
}

#[test]
fn counts_add_up_and_histograms_merge() {
    let results = merged();
    assert_eq!((results.throughput_tps, results.update_tps), (190.0, 90.0));
    assert_eq!((results.abort_rate, results.sm_share), (0.05, 0.05));
    assert_eq!(
        (results.timeline[0].t_s, results.timeline[0].tps),
        (2.0, 190.0)
    );
    let class = &results.classes[1];
    assert_eq!(
        (class.committed, class.runs.du, class.runs.sm),
        (180, 190, 10)
    );
    assert!((100..=101).contains(&class.latency_us.p50), "{class:?}");
    assert!(
        (10_000..=10_100).contains(&class.latency_us.p99),
        "{class:?}"
    );
}

#[test]
fn another_clock_or_digest_is_a_disagreement() {
    assert!(merged().replicas_agree());
    let changes: [fn(&mut NodeResult); 2] = [|node| node.clock += 1, |node| node.digest.push('0')];
    for change in changes {
        let mut results = merged();
        change(&mut results.nodes[1]);
        assert!(!results.replicas_agree());
    }
}

#[test]
fn figures_keep_three_digits() {
    let texts = [
        0.0,
        0.5,
        10.0,
        100.0,
        999.6,
        12_345.0,
        999_600.0,
        1_234_567.0,
    ]
    .map(si);
    assert_eq!(
        texts,
        ["0", "0.5", "10", "100", "1k", "12.3k", "1M", "1.23M"]
    );
}

/// Results with `name` in every place that holds text.
fn named(name: &str) -> Results {
    let mut results = merged();
    results.setting = Setting {
        command: name.into(),
        hardware: name.into(),
        options: name.into(),
    };
    results.phases = vec![bench_hashtable::PhaseResult {
        name: name.into(),
        start_s: 1.0,
    }];
    results.classes[1].preference = Some(name.into());
    for text in [
        &mut results.scenario,
        &mut results.oracle,
        &mut results.classes[1].name,
    ] {
        *text = name.into();
    }
    results
}

#[test]
fn characters_that_xml_forbids_are_replaced_and_their_neighbours_are_kept() {
    const KEPT: &str = "\u{D7FF}\u{E000}\u{10000}";
    let controls = ('\0'..' ').filter(|it| !"\t\n\r".contains(*it));
    for forbidden in controls.chain(['\u{FFFE}', '\u{FFFF}']) {
        let results = named(&format!("a{forbidden}{KEPT}"));
        let report = bench_hashtable::Report::new(&[results]).unwrap();
        for text in report.plots.iter().chain([&report.html]) {
            assert!(!text.contains(forbidden), "{forbidden:?}");
        }
        for text in [&report.plots[0], &report.html] {
            assert_says(text, &[&format!("a\u{FFFD}{KEPT}")]);
        }
    }
}

#[test]
fn names_stay_text_in_the_page_and_its_plots() {
    let folder = Folder::new();
    let results = named("=<script>\"a\"&'b'</svg>");
    results.save(&folder.path("a.json")).unwrap();
    folder.expect(0, "report a.json --out page.html --plots plots");
    for file in ["page.html", "plots/1.svg", "plots/3.svg", "plots/4.svg"] {
        let text = folder.read(file);
        assert_says(&text, &["=&lt;script&gt;&quot;a&quot;&amp;"]);
        assert!(
            !text.contains("<script") && !text.contains("\"a\""),
            "{file}"
        );
        assert_eq!(text.matches("<svg").count(), text.matches("</svg>").count());
    }
}

#[test]
fn simulated_figures_are_marked_and_kept_apart() {
    let folder = Folder::new();
    folder.write("real.json", BARE);
    folder.write("simulated.json", BARE.replace("false", "true"));
    folder.expect(0, "report real.json --out page.html");
    assert!(!folder.read("page.html").contains("Simulated"));
    folder.expect(0, "report real.json simulated.json --out page.html");
    assert_says(
        &folder.read("page.html"),
        &[
            "<h2>simple</h2>",
            "<h2>simple (simulated)</h2>",
            "Simulated simple:",
        ],
    );
}

#[test]
fn a_damaged_or_foreign_file_is_named() {
    let folder = Folder::new();
    folder.write("good.json", BARE);
    let cases = [
        (BARE[..200].to_owned(), "damaged"),
        (String::new(), "damaged"),
        ("[1, 2]".into(), "not a result file"),
        (BARE.replace("\"format\": 1", "\"format\": 2"), "format 2"),
        (BARE.replace("\"classes\"", "\"groups\""), "classes"),
        (BARE.replace("\"tps\": 0.0", "\"tps\": 1e308"), "timeline"),
        (
            BARE.replace("\"abort_rate\": 0.0", "\"abort_rate\": -1"),
            "abort_rate",
        ),
    ];
    for (text, cause) in cases {
        folder.write("bad.json", text);
        assert_says(
            &folder.expect(2, "report good.json bad.json --out page.html"),
            &["bad.json", cause],
        );
    }
    assert_says(
        &folder.expect(2, "report absent.json --out page.html"),
        &["absent.json"],
    );
    assert!(!folder.path("page.html").exists());
}
