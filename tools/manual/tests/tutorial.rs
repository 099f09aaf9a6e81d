//! Follows `docs/tutorial.md` as a reader would, in a folder outside the workspace.
//!
//! A `toml` or `rust` block is the file that the text has named last, and a `diff` block changes that
//! file. An `sh` block is run. So are the commands of a `console` block, whose output must match.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

/// A failure ends the replicas too.
const PREAMBLE: &str = "set -ex\ntrap 'kill -9 $(jobs -p) 2>/dev/null || true' EXIT\n";
const SECONDS_MAX: &str = "900";

fn write(name: &str, text: &str) -> String {
    format!("mkdir -p $(dirname {name}); cat > {name} <<'END_OF_FILE'\n{text}END_OF_FILE\n")
}

fn patch(file: &mut String, diff: &str) {
    let without = |sign| {
        let lines = diff
            .split_inclusive('\n')
            .filter(|it| !it.starts_with(sign));
        String::from_iter(lines.map(|it| &it[1..]))
    };
    assert_eq!(file.matches(&without('+')).count(), 1, "{diff}");
    *file = file.replace(&without('+'), &without('-'));
}

fn check_output(console: &str) -> String {
    let check = |step: &str| {
        let (command, expected) = step.split_once('\n').unwrap();
        format!(
            "output=$({command})\n[ \"$output\" = '{}' ]\n",
            expected.trim_end()
        )
    };
    console.split("$ ").skip(1).map(check).collect()
}

fn script(page: &str) -> String {
    let (mut script, mut files, mut name) = (PREAMBLE.to_owned(), BTreeMap::new(), "");
    let mut parts = page.split("```");
    while let (Some(prose), Some(block)) = (parts.next(), parts.next()) {
        if let Some(before) = prose.trim_end().strip_suffix("`:") {
            name = before.rsplit('`').next().unwrap();
        }
        script += &match block.split_once('\n').unwrap() {
            ("sh", commands) => commands.to_owned(),
            ("console", console) => check_output(console),
            ("diff", diff) => {
                patch(files.get_mut(name).unwrap(), diff);
                write(name, &files[name])
            }
            (_, text) => {
                files.insert(name, text.to_owned());
                write(name, text)
            }
        };
    }
    script
}

#[test]
#[ignore = "builds a project, and uses the ports 7101 to 7103; `.ci/run` runs it"]
fn the_tutorial_works() {
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let page = std::fs::read_to_string(checkout.join("docs/tutorial.md")).unwrap();
    let folder = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(checkout, folder.path().join("htr")).unwrap();
    let mut shell = Command::new("timeout");
    shell.args([SECONDS_MAX, "bash", "-c", &script(&page)]);
    // Its builds share their work, which a reader's would not.
    shell.env(
        "CARGO_TARGET_DIR",
        Path::new(env!("CARGO_TARGET_TMPDIR")).join("tutorial"),
    );
    assert!(shell.current_dir(&folder).status().unwrap().success());
}
