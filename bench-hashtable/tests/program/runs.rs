//! Short runs on real processes.

use serde_json::Value;

use crate::harness::{Folder, LIGHT, TINY, assert_says};

fn count(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

/// Checks what holds for every result file.
#[track_caller]
pub fn assert_sound(result: &Value, ids: &[u64]) {
    assert_eq!(
        (count(&result["format"]), &result["simulated"]),
        (1, &Value::Bool(false))
    );
    assert_eq!(count(&result["replicas"]), ids.len() as u64);
    let nodes = result["nodes"].as_array().unwrap();
    assert_eq!(
        nodes
            .iter()
            .map(|node| count(&node["id"]))
            .collect::<Vec<_>>(),
        ids
    );
    for node in nodes {
        assert_eq!(
            (&node["clock"], &node["digest"]),
            (&nodes[0]["clock"], &nodes[0]["digest"])
        );
        assert!(count(&node["peak_rss_bytes"]) >= count(&node["memory"][0]["rss_bytes"]).max(1));
    }
    let (mut committed, mut aborts) = (0, 0);
    for class in result["classes"].as_array().unwrap() {
        let aborted = count(&class["aborts"]["local"]) + count(&class["aborts"]["certification"]);
        let runs = count(&class["runs"]["du"]) + count(&class["runs"]["sm"]);
        assert_eq!(runs, count(&class["committed"]) + aborted);
        assert!(count(&class["latency_us"]["p50"]) <= count(&class["latency_us"]["p999"]));
        committed += count(&class["committed"]);
        aborts += aborted;
    }
    let figure = |key: &str| result[key].as_f64().unwrap();
    assert!(committed > 0, "{result}");
    assert_eq!(
        (figure("throughput_tps") * figure("duration_s")).round(),
        committed as f64
    );
    assert_eq!(
        figure("abort_rate"),
        aborts as f64 / (committed + aborts) as f64
    );
    assert_eq!(result["timeline"].as_array().unwrap().len(), 10);
}

fn run(folder: &Folder, options: &str) -> Value {
    let table = folder.expect(
        0,
        &format!("run {LIGHT} --duration 1s --json out.json {options}"),
    );
    assert_says(
        &table,
        &["aborts", "SM runs", "Every replica ended at clock"],
    );
    folder.json("out.json")
}

#[test]
fn three_processes_run_each_mode_and_end_alike() {
    let folder = Folder::new();
    let du = run(&folder, "--oracle DU");
    assert_sound(&du, &[1, 2, 3]);
    assert_eq!(
        (&du["scenario"], &du["oracle"]),
        (&"tiny".into(), &"du".into())
    );
    assert_eq!(du["sm_share"], 0.0);
    assert!(du["abort_rate"].as_f64().unwrap() > 0.0);
    let updates = count(&du["classes"][1]["committed"]) + count(&du["classes"][2]["committed"]);
    assert!(count(&du["nodes"][0]["clock"]) >= updates);

    let sm = run(&folder, "--oracle sm --table map --updates-only");
    assert_sound(&sm, &[1, 2, 3]);
    assert_eq!(
        (&sm["sm_share"], &sm["abort_rate"]),
        (&1.0.into(), &0.0.into())
    );
    assert_eq!(sm["classes"].as_array().unwrap().len(), 2);
}

#[test]
fn an_open_loop_makes_no_more_requests_than_it_is_told() {
    let folder = Folder::new();
    let options = "--scenario tiny.toml --rate 100 --warmup 0s --duration 1s --json out.json";
    let began = std::time::Instant::now();
    folder.expect(0, &format!("run {options}"));
    let offered_max = 3.0 * 100.0 * began.elapsed().as_secs_f64();
    let result = folder.json("out.json");
    assert_sound(&result, &[1, 2, 3]);
    assert!(count(&result["nodes"][0]["clock"]) as f64 <= offered_max);
}

#[test]
fn replicas_may_differ_in_their_oracles_and_leave_no_logs_behind() {
    let folder = Folder::new();
    let result = run(
        &folder,
        "--oracle hybml,adaptive,cap:0.1 --durability disk --data logs --mislabel 0.1",
    );
    assert_sound(&result, &[1, 2, 3]);
    assert_eq!(result["oracle"], "hybml,adaptive,cap:0.1");
    assert_eq!(std::fs::read_dir(folder.path("logs")).unwrap().count(), 0);
}

#[test]
fn a_fixed_oracle_gives_each_class_its_mode() {
    let result = run(&Folder::new(), "--replicas 1 --oracle fixed:hot");
    assert_sound(&result, &[1]);
    assert_eq!(result["classes"][1]["runs"]["du"], 0);
    assert_eq!(result["classes"][2]["runs"]["sm"], 0);
}

#[test]
fn phases_and_a_new_oracle_take_effect_during_the_run() {
    let folder = Folder::new();
    let phases = "[[phase]]\nduration = '1m'\nclass.cold.weight = 1e-12\n\
                  [[phase]]\nname = 'late'\nduration = '1m'\nclass.hot.weight = 1e-12";
    folder.write("tiny.toml", format!("{TINY}{phases}"));
    let result = run(&folder, "--replicas 1 --oracle du --switch-oracle 500ms=sm");
    assert_eq!(
        result["phases"][1],
        serde_json::json!({"name": "late", "start_s": 0.5})
    );
    assert_eq!(result["oracle"], "du then sm");
    assert!(count(&result["classes"][1]["runs"]["du"]) > 0, "{result}");
    assert!(count(&result["classes"][2]["runs"]["sm"]) > 0, "{result}");
}

#[test]
fn the_baseline_writes_the_same_result_file() {
    let folder = Folder::new();
    folder.expect(
        0,
        &format!("baseline {LIGHT} --duration 500ms --json out.json"),
    );
    let result = folder.json("out.json");
    assert_sound(&result, &[0]);
    assert_eq!(result["oracle"], "baseline");
}

#[test]
fn a_report_sets_each_run_beside_the_baseline_that_reads_alike() {
    let folder = Folder::new();
    let mut files = String::new();
    for (command, name) in [
        ("run --replicas 1 --oracle sm", "run"),
        ("baseline", "plain"),
    ] {
        for (number, options) in ["", "--reads single", "--table map"].iter().enumerate() {
            let file = format!(" {name}{number}.json");
            let arguments = format!("{command} {LIGHT} {options} --duration 50ms --json{file}");
            folder.expect(0, &arguments);
            files += &file;
        }
    }
    folder.expect(0, &format!("report{files} --out report.html"));
    let page = folder.read("report.html");
    let sections: Vec<_> = page.split("<h2>").skip(1).collect();
    assert_eq!(sections.len(), 3);
    let options = [
        "array --reads batched",
        "array --reads single",
        "--table map",
    ];
    for (section, options) in sections.into_iter().zip(options) {
        assert_says(section, &[options, "<td>sm</td>", "<td>baseline</td>"]);
    }
}

#[test]
fn compare_writes_every_run_and_a_report() {
    let folder = Folder::new();
    let arguments =
        format!("compare {LIGHT} --duration 300ms --oracles du,sm,hybml --replicas 1,2 --out out");
    assert_says(
        &folder.expect(0, &arguments),
        &["hybml over the better of du and sm: worst"],
    );
    for (oracle, replicas) in [("du", 1), ("sm", 2), ("hybml", 2)] {
        let result = folder.json(&format!("out/tiny-{oracle}-{replicas}.json"));
        assert_eq!(
            (&result["oracle"], &result["replicas"]),
            (&oracle.into(), &replicas.into())
        );
    }
    assert_says(
        &folder.read("out/report.html"),
        &["<svg", "compare --scenario tiny.toml"],
    );
}
