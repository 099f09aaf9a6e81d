//! Scenario files, good and bad.

use std::time::Duration;

use bench_hashtable::{Class, Scenario};

use crate::harness::{Folder, TINY, assert_says};

#[test]
fn the_built_in_scenarios_have_the_papers_sizes() {
    let shape = |class: &Class| (class.weight, class.reads, class.updates, class.range);
    let simple = Scenario::load("Simple").unwrap();
    let shapes: Vec<_> = simple.classes().iter().map(shape).collect();
    assert_eq!(shapes, [(90.0, 2500, 0, 600_000), (10.0, 300, 5, 600_000)]);

    let complex = Scenario::load("complex").unwrap();
    assert_eq!(shape(&complex.classes()[0]), (90.0, 2500, 0, 10_240_000));
    let mut end = 0;
    for (halvings, class) in complex.classes()[1..].iter().enumerate() {
        assert_eq!(
            (shape(class), class.offset),
            ((1.0, 200, 5, 5_120_000 >> halvings), end)
        );
        end += class.range;
    }
    assert_eq!(end, 10_230_000);
}

#[test]
fn complex_live_changes_one_thing_in_each_phase() {
    let (live, complex) = (
        Scenario::load("complex-live").unwrap(),
        Scenario::load("complex").unwrap(),
    );
    let changes: [fn(&mut Class); 5] = [
        |_| {},
        |class| (class.reads, class.updates) = (400, 10),
        |class| class.sleep = Duration::from_micros(100),
        |class| class.range /= 2,
        |_| {},
    ];
    assert_eq!(live.phases.len(), 5);
    for (phase, change) in live.phases.iter().zip(changes) {
        let mut expected = complex.classes().to_vec();
        expected[1..].iter_mut().for_each(change);
        assert_eq!(phase.classes, expected, "phase {}", phase.name);
    }
    assert_eq!(
        [0.0, 0.19, 0.21, 0.99, 1.5].map(|at| live.phase_at(at)),
        [0, 0, 1, 4, 4]
    );
}

#[test]
fn encodings_line_ends_and_letter_case_change_nothing() {
    let folder = Folder::new();
    let clean = Scenario::load(folder.path("tiny.toml")).unwrap();
    assert_eq!(
        clean.classes()[2].range,
        1980,
        "the range defaults to the rest of the table"
    );
    let marked = format!("\u{feff}{}", TINY.replace('\n', "\r\n"));
    let variants: [Vec<u8>; 5] = [
        marked.clone().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        TINY.replace("contiguous", "Contiguous").into(),
        TINY.replace("50us", "50µs").into(),
    ];
    for bytes in variants {
        folder.write("tiny.toml", bytes);
        assert_eq!(Scenario::load(folder.path("tiny.toml")).unwrap(), clean);
    }
}

#[test]
fn a_bad_file_exits_2_naming_the_file_the_key_and_the_cause() {
    let phase = |rest: &str| format!("{TINY}\n[[phase]]\nduration = \"1s\"\n{rest}");
    let cases = [
        (
            TINY.replace("reads = 30", "raeds = 30"),
            "raeds",
            "unknown field",
        ),
        (
            TINY.replace("\"cold\"", "\"hot\""),
            "class[2].name",
            "duplicate",
        ),
        (
            TINY.replace("range = 20", "range = 2001"),
            "class[1].range",
            "past the table",
        ),
        (
            TINY.replace("range = 20", "range = 0"),
            "class[1].range",
            "at least one key",
        ),
        (
            TINY.replace("offset = 20", "offset = 2000"),
            "class[2].offset",
            "past the table",
        ),
        (
            TINY.replace("weight = 2", "weight = 0"),
            "class[0].weight",
            "above zero",
        ),
        (
            TINY.replace("weight = 2", "weight = nan"),
            "class[0].weight",
            "above zero",
        ),
        (
            TINY.replace("weight = 2", ""),
            "class[0].weight",
            "needs one",
        ),
        (
            TINY.replace("reads = 30", "reads = -1"),
            "class[0].reads",
            "-1",
        ),
        (
            TINY.replace("reads = 30", "reads = 99999999999"),
            "class[0].reads",
            "limit",
        ),
        (TINY.replace("2000", "0"), "size", "at least one key"),
        (
            TINY.replace("2000", "9000000000000000000"),
            "size",
            "larger than memory",
        ),
        (
            TINY.replace("contiguous", "zipf"),
            "class[2].pattern",
            "zipf",
        ),
        (
            TINY.replace("50us", "soon"),
            "class[2].sleep",
            "no duration",
        ),
        ("size = 5".into(), "class", "1 to 256"),
        (
            phase("class.warm.reads = 1"),
            "phase[0].class.warm",
            "no [[class]]",
        ),
        (
            phase("class.look.updates = 1"),
            "phase[0].class.look.updates",
            "read-only",
        ),
        (
            phase("updating.offset = 1990"),
            "phase[0].updating.range",
            "past the table",
        ),
        (phase("").replace("1s", "0s"), "phase[0].duration", "zero"),
    ];
    let folder = Folder::new();
    for (text, key, cause) in cases {
        folder.write("bad.toml", text);
        assert_says(
            &folder.expect(2, "run --scenario bad.toml"),
            &["bad.toml", key, cause],
        );
    }
}

#[test]
fn bad_usage_exits_2_with_the_cause() {
    let folder = Folder::new();
    folder.write(
        "reads.toml",
        "size = 5\n[[class]]\nname = 'r'\nweight = 1\nreads = 1",
    );
    let cases = [
        ("run --scenario absent.toml", "absent.toml"),
        ("run --scenario simpel", "complex-live"),
        ("run --oracle best", "hybml"),
        ("run --oracle fixed:T7", "T7"),
        ("run --oracle du,sm --replicas 1", "more oracles"),
        ("run --replicas 0", "--replicas"),
        ("run --clients 0", "--clients"),
        ("run --duration 0s", "--duration"),
        ("run --duration 10", "like 500ms"),
        ("run --mislabel 2", "0 to 1"),
        ("run --switch-oracle 1h=sm", "within --duration"),
        ("run --json absent/out.json", "absent/out.json"),
        (
            "baseline --scenario reads.toml --updates-only",
            "leaves no class",
        ),
        ("node --id 1", "--cluster"),
    ];
    for (arguments, cause) in cases {
        assert_says(&folder.expect(2, arguments), &[cause]);
    }
}

#[test]
fn every_command_has_help_with_an_example() {
    let folder = Folder::new();
    for command in ["", "run", "node", "compare", "baseline", "report", "show"] {
        assert_says(
            &folder.expect(0, &format!("{command} --help")),
            &["Example:"],
        );
    }
    assert_says(&folder.expect(0, "--version"), &[env!("CARGO_PKG_VERSION")]);
    assert_says(
        &folder.expect(0, "show mixed"),
        &["slow: weight 50", "100..1000100, sleep 100us"],
    );
}
