//! Help, and bad flags.

use crate::harness::Folder;

#[test]
fn every_command_has_an_example() {
    let folder = Folder::new();
    for command in ["", "tpcc", "transfers", "node", "load"] {
        let example = format!("Example:\n  htr-oltp {command}");
        folder
            .start(&format!("{command} --help"))
            .expect(0, &example);
    }
    folder
        .start("--version")
        .expect(0, env!("CARGO_PKG_VERSION"));
}

#[test]
fn bad_usage_is_named_before_anything_starts() {
    let folder = Folder::new();
    let long_name = format!("transfers --json {}", "x".repeat(300));
    for (arguments, words) in [
        ("tpcc --warehouses 0", "--warehouses must be from 1 to 1000"),
        ("tpcc --shrink 151", "--shrink must be from 1 to 150"),
        (
            "tpcc --oracle fixed:stock_level",
            "the classes with updates are",
        ),
        ("tpcc --replicas 2 --kill-leader", "at least 3 replicas"),
        ("tpcc --duration 10", "write it like 500ms"),
        ("transfers --accounts 1", "at least 2"),
        (
            "transfers --accounts 5 --hot 6",
            "--hot 6 is more than --accounts 5",
        ),
        ("transfers --accounts 18446744073709551615", "MiB"),
        ("transfers --clients 0", "--clients"),
        (
            "transfers --json missing/out.json",
            "its folder does not exist",
        ),
        (&long_name, "cannot write xxx"),
        ("load tpcc --cluster missing.toml", "missing.toml"),
        (
            "load tpcc --cluster missing.toml --hot 1",
            "belong to transfers",
        ),
        (
            "node transfers --cluster missing.toml --id 1",
            "give --data",
        ),
    ] {
        folder.start(arguments).expect(2, words);
    }
    assert_eq!(folder.contents(), [""; 0]);
}
