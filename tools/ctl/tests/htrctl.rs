//! `htrctl` against replicas that run in this process.

use std::collections::BTreeMap;
use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use htr::{Array, Cluster, Config, Options, Replica, ReplicaId, Service, TxResult};
use serde_json::{Value, json};

const PATIENCE: Duration = Duration::from_secs(60);

/// Large enough for a backup to take several chunks.
const WORDS: usize = 400_000;

type Words = Replica<Array<u64>>;

/// A folder with `cluster.toml` for replicas 1 to 3, and ports for 1 to 5.
struct Site {
    folder: tempfile::TempDir,
    ports: Vec<TcpListener>,
    words: usize,
}

impl Site {
    fn new(words: usize) -> Site {
        let ports = (0..5)
            .map(|_| TcpListener::bind("127.0.0.1:0").unwrap())
            .collect();
        let site = Site {
            folder: tempfile::tempdir().unwrap(),
            ports,
            words,
        };
        site.describe("cluster.toml", &[1, 2, 3], "");
        site
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn address(&self, id: usize) -> String {
        self.ports[id - 1].local_addr().unwrap().to_string()
    }

    fn describe(&self, file: &str, ids: &[usize], more: &str) {
        let entry = |&id| format!("[[replica]]\nid = {id}\naddress = {:?}\n", self.address(id));
        let entries: String = ids.iter().map(entry).collect();
        fs::write(
            self.path(file),
            format!("name = \"words\"\n{more}\n{entries}"),
        )
        .unwrap();
    }

    fn start_from(&self, file: &str, id: usize) -> Words {
        let config = Config::new(
            Cluster::load(self.path(file)).unwrap(),
            ReplicaId(id as u64),
        );
        let config = config.data_dir(self.path(&format!("data{id}")));
        let config = config.listener(self.ports[id - 1].try_clone().unwrap());
        let first = |index| u64::MAX - index as u64;
        let service = Service::new(|schema| schema.array("words", self.words, first));
        Replica::start(service, config)
            .unwrap()
            .with(Options::new().timeout(PATIENCE))
    }

    fn start_all(&self) -> Vec<Words> {
        (1..=3)
            .map(|id| self.start_from("cluster.toml", id))
            .collect()
    }

    /// The exit status, and standard output or, after a failure without any, standard error.
    fn run(&self, arguments: &str) -> (i32, String) {
        let mut command = Command::new(env!("CARGO_BIN_EXE_htrctl"));
        command
            .current_dir(self.folder.path())
            .args(arguments.split(' '));
        if !arguments.contains("--cluster") {
            command.args(["--cluster", "cluster.toml"]);
        }
        let output = command.args(["--timeout", "60s"]).output().unwrap();
        let text = match output.status.success() || !output.stdout.is_empty() {
            true => output.stdout,
            false => output.stderr,
        };
        (
            output.status.code().unwrap(),
            String::from_utf8(text).unwrap(),
        )
    }

    #[track_caller]
    fn expect(&self, arguments: &str, status: i32, text: &str) {
        let outcome = self.run(arguments);
        assert!(
            outcome.0 == status && outcome.1.contains(text),
            "{arguments}: {outcome:?}"
        );
    }

    #[track_caller]
    fn await_roles(&self, wanted: impl Fn(&BTreeMap<u64, &str>) -> bool) {
        let began = Instant::now();
        loop {
            let (_, text) = self.run("status --json");
            let status: Value = serde_json::from_str(&text).unwrap_or_default();
            let replicas = status["replicas"].as_array().into_iter().flatten();
            let roles =
                replicas.map(|it| (it["id"].as_u64().unwrap(), it["role"].as_str().unwrap()));
            if wanted(&roles.collect()) {
                return;
            }
            assert!(began.elapsed() < PATIENCE, "the status stays {text}");
        }
    }

    fn await_voters(&self, ids: &[u64]) {
        let votes = |role: &&str| ["leader", "follower"].contains(role);
        self.await_roles(|it| it.keys().eq(ids) && it.values().all(votes));
    }

    /// Waits until `health` names these problems and no others, and gives its text.
    #[track_caller]
    fn await_health(&self, problems: &[&str]) -> String {
        let began = Instant::now();
        loop {
            let (status, text) = self.run("health");
            let named = text.lines().filter_map(|it| Some(it.split_once(": ")?.0));
            if named.eq(problems.iter().copied()) {
                assert_eq!(status, i32::from(!problems.is_empty()), "{text}");
                return text;
            }
            assert!(began.elapsed() < PATIENCE, "the health stays {text}");
        }
    }

    fn member(&self, id: usize) -> Value {
        let status: Value = serde_json::from_str(&self.run("status --json").1).unwrap();
        status["replicas"][id - 1].clone()
    }

    fn contents(&self, name: &str) -> BTreeMap<PathBuf, Vec<u8>> {
        let paths = fs::read_dir(self.path(name))
            .unwrap()
            .map(|entry| entry.unwrap().path());
        paths
            .map(|path| (path.clone(), fs::read(path).unwrap()))
            .collect()
    }
}

fn set(replica: &Words, value: u64) {
    let set = replica.execute_fn(move |words, tx| -> TxResult<()> {
        words.set(tx, 0, value);
        Ok(())
    });
    set.unwrap();
}

fn get(replica: &Words) -> u64 {
    replica.sync().unwrap();
    replica.read(|words, view| words.get(view, 0))
}

#[test]
fn members_come_and_go_and_a_stale_file_still_finds_them() {
    let site = Site::new(4);
    let mut replicas = site.start_all();
    set(&replicas[0], 7);
    site.await_voters(&[1, 2, 3]);
    site.expect("leader transfer 2", 0, "replica 2 leads");
    site.expect("status", 0, &format!("2   {}  leader", site.address(2)));
    site.expect(&format!("member add 3 {}", site.address(4)), 1, "in use");
    site.expect("member add 4 nowhere", 2, "nowhere");
    site.expect("member remove 9", 1, "not a member");

    site.expect(
        &format!("member add 4 {}", site.address(4)),
        0,
        "is a member",
    );
    site.expect(
        &format!("member add 5 {} --learner", site.address(5)),
        0,
        "is a member",
    );
    site.describe("grown.toml", &[1, 2, 3, 4, 5], "");
    replicas.extend([4, 5].map(|id| site.start_from("grown.toml", id)));
    site.await_roles(|it| it.get(&4) == Some(&"follower") && it.get(&5) == Some(&"learner"));
    assert_eq!((get(&replicas[3]), get(&replicas[4])), (7, 7));

    site.expect("member remove 2", 0, "no longer");
    site.expect("member remove 5", 0, "no longer");
    site.await_voters(&[1, 3, 4]);
    set(&replicas[3], 8);
    assert_eq!(get(&replicas[0]), 8);
}

#[test]
fn a_change_that_would_lose_the_quorum_is_refused() {
    let site = Site::new(4);
    let replicas = site.start_all();
    site.await_voters(&[1, 2, 3]);
    site.expect("leader transfer 1", 0, "leads");
    replicas[2].shutdown();
    site.await_roles(|it| it.get(&3) == Some(&"unreachable"));
    site.expect("member remove 2", 1, "no majority");
    set(&replicas[1], 1);
}

#[test]
fn a_backup_starts_a_new_cluster_after_the_quorum_is_lost() {
    let old = Site::new(WORDS);
    let mut replicas = old.start_all();
    set(&replicas[0], 41);
    old.expect("backup fresh.backup", 0, "clock 1");
    old.expect("backup fresh.backup", 2, "exists");
    set(&replicas[0], 42);
    replicas.truncate(1);
    old.expect("backup last.backup --from 1", 0, "clock 2");
    old.expect("inspect last.backup", 0, "a sound backup: clock 2");

    let new = Site::new(WORDS);
    fs::copy(old.path("last.backup"), new.path("it")).unwrap();
    for id in 1..=3 {
        new.expect(
            &format!("restore it --id {id} --data data{id}"),
            0,
            "clock 2",
        );
    }
    let replicas = new.start_all();
    assert_eq!(replicas.iter().map(get).collect::<Vec<_>>(), [42; 3]);
    set(&replicas[2], 43);
    drop(replicas);
    let replicas = new.start_all();
    assert_eq!(
        (get(&replicas[0]), replicas[0].clock()),
        (43, htr::Clock(3))
    );
    assert_eq!(
        replicas[0].read(|words, view| words.get(view, WORDS - 1)),
        u64::MAX - 399_999
    );
}

#[test]
fn a_bad_restore_is_refused_and_changes_nothing() {
    let site = Site::new(4);
    let replicas = site.start_all();
    set(&replicas[0], 1);
    site.expect("backup good", 0, "clock 1");
    drop(replicas);

    let good = fs::read(site.path("good")).unwrap();
    for position in 0..good.len() {
        let mut flipped = good.clone();
        flipped[position] ^= 1;
        for bad in [&flipped, &good[..position]] {
            fs::write(site.path("bad"), bad).unwrap();
            assert!(
                htr::admin::verify_backup(site.path("bad")).is_err(),
                "byte {position}"
            );
        }
    }
    site.expect("restore bad --id 1 --data fresh", 2, "cut short or damaged");
    site.expect(
        "restore cluster.toml --id 1 --data fresh",
        2,
        "not a backup",
    );
    site.expect("restore good --id 9 --data fresh", 2, "9");
    assert!(!site.path("fresh").exists());

    let before = site.contents("data1");
    site.expect("restore good --id 1 --data data1", 2, "data1");
    assert_eq!(site.contents("data1"), before);
}

#[test]
fn inspect_verifies_a_stopped_folder_without_changing_it() {
    let site = Site::new(4);
    let replicas = site.start_all();
    set(&replicas[0], 1);
    site.expect("inspect data1", 2, "data1");
    drop(replicas);
    let sound = site.contents("data1");
    site.expect("inspect data1", 0, "replica 1 of cluster \"words\"");
    assert_eq!(site.contents("data1"), sound);

    let (largest, bytes) = sound.iter().max_by_key(|(_, bytes)| bytes.len()).unwrap();
    fs::write(largest, &bytes[..10]).unwrap();
    let damaged = site.contents("data1");
    site.expect("inspect data1", 1, "is damaged");
    assert_eq!(site.contents("data1"), damaged);
    site.expect("inspect absent", 2, "absent");
    assert!(!site.path("absent").exists());
}

#[test]
fn a_damaged_replica_among_wiped_ones_passes_for_neither_sound_nor_a_source_of_backups() {
    let site = Site::new(4);
    set(&site.start_all()[1], 1);
    fs::remove_file(site.path("data2/manifest.htr")).unwrap();
    for wiped in ["data1", "data3"] {
        fs::remove_dir_all(site.path(wiped)).unwrap();
    }
    let replicas = site.start_all();
    site.await_roles(|it| it.len() == 3 && it.values().all(|role| *role == "recovering"));
    let (_, status) = site.run("status --json");
    assert!(status.contains("has damaged files"), "{status}");
    site.expect("backup empty --from 2", 1, "has not recovered any state");
    assert!(!site.path("empty").exists());
    drop(replicas);
    site.expect("inspect data2", 1, ".aside");
}

#[test]
fn a_cluster_with_tls_obeys_only_its_own_administrator() {
    let site = Site::new(4);
    site.expect("certs --out own", 0, "wrote certificates");
    site.expect("certs --out foreign", 0, "wrote certificates");
    site.describe("plain.toml", &[1, 2, 3], "");
    site.describe("foreign.toml", &[1, 2, 3], "[tls]\ndir = \"foreign\"");
    site.describe("cluster.toml", &[1, 2, 3], "[tls]\ndir = \"own\"");
    let replicas = site.start_all();
    set(&replicas[1], 5);
    site.await_voters(&[1, 2, 3]);
    site.expect("status --cluster foreign.toml", 1, "certificate");
    site.expect("status --cluster plain.toml", 1, "TLS");

    let before = site.contents("own");
    site.expect("certs --out own", 1, "own");
    assert_eq!(site.contents("own"), before);
}

#[test]
fn bad_usage_and_bad_files_exit_with_two() {
    let site = Site::new(4);
    site.describe("twice.toml", &[1, 1], "");
    site.expect("status --cluster twice.toml", 2, "duplicate id");
    site.expect("status --cluster absent.toml", 2, "absent.toml");
    site.expect("member", 2, "Usage");
}

#[test]
fn the_data_can_be_described_saved_and_dumped_without_the_program() {
    let site = Site::new(3);
    let replicas = site.start_all();
    set(&replicas[0], 7);
    site.await_voters(&[1, 2, 3]);
    site.expect("schema", 0, "words");
    let schema: Value = serde_json::from_str(&site.run("schema --json").1).unwrap();
    assert_eq!(schema["collections"][0]["name"], "words", "{schema}");

    let before = site.contents("data3");
    site.expect("snapshot", 0, "");
    let is_new =
        |path: &PathBuf| path.to_string_lossy().contains("snapshot-") && !before.contains_key(path);
    assert!(site.contents("data3").keys().any(is_new));
    site.expect("skip 1", 1, "no request hangs or is held back in slot 1");

    site.expect("backup it.backup", 0, "clock 1");
    drop(replicas);
    let (status, dump) = site.run("dump it.backup --collection words");
    let lines = Vec::from_iter(
        dump.lines()
            .map(|it| serde_json::from_str::<Value>(it).unwrap()),
    );
    let line = |key: u64, value: u64| json!({"collection": "words", "key": key, "value": value});
    let expected = vec![line(0, 7), line(1, u64::MAX - 1), line(2, u64::MAX - 2)];
    assert_eq!((status, lines), (0, expected));
    site.expect("dump it.backup --collection letters", 2, "letters");
    site.expect("dump cluster.toml", 2, "cluster.toml");
}

#[test]
fn health_names_a_member_that_is_down_until_it_is_back() {
    let site = Site::new(4);
    let mut replicas = site.start_all();
    assert_eq!(site.await_health(&[]), "every replica is healthy\n");

    replicas.pop();
    let text = site.await_health(&["replica 3 (unreachable)"]);
    assert!(text.contains("Start it"), "{text}");
    assert_eq!(site.member(3)["problems"][0]["kind"], "unreachable");

    replicas.push(site.start_from("cluster.toml", 3));
    site.await_health(&[]);
    drop(replicas);
    site.expect("health", 1, "no replica answers");
}

#[test]
fn health_names_a_member_of_another_cluster() {
    let site = Site::new(4);
    // The stranger has decided more, so only the count shows which cluster is meant.
    let earlier = site.start_all();
    (0..20).for_each(|value| set(&earlier[2], value));
    drop(earlier);
    fs::rename(site.path("data3"), site.path("foreign")).unwrap();
    for wiped in ["data1", "data2"] {
        fs::remove_dir_all(site.path(wiped)).unwrap();
    }
    let mut replicas = site.start_all();
    site.await_voters(&[1, 2, 3]);
    replicas.pop();
    fs::remove_dir_all(site.path("data3")).unwrap();
    fs::rename(site.path("foreign"), site.path("data3")).unwrap();
    replicas.push(site.start_from("cluster.toml", 3));

    let text = site.await_health(&["replica 3 (membership)"]);
    assert!(text.contains("belongs to cluster"), "{text}");
    assert_eq!(site.member(3)["role"], "unreachable");
}

#[test]
fn health_finds_a_replica_that_has_moved() {
    let mut site = Site::new(4);
    let mut replicas = site.start_all();
    site.await_voters(&[1, 2, 3]);
    replicas.pop();
    site.ports.swap_remove(2);
    site.describe("cluster.toml", &[1, 2, 3], "");
    replicas.push(site.start_from("cluster.toml", 3));
    set(&replicas[2], 1);

    site.await_health(&[]);
    assert_eq!(site.member(3)["address"], site.address(3));
    site.expect("backup moved --from 3", 0, "clock 1");
}

#[test]
fn health_names_a_deleted_folder_and_a_certificate_that_expires() {
    let site = Site::new(4);
    site.expect("certs --out own --valid-for 29days", 0, "wrote");
    site.describe("cluster.toml", &[1, 2, 3], "[tls]\ndir = \"own\"");
    let _replicas = site.start_all();
    site.await_voters(&[1, 2, 3]);
    site.expect("leader transfer 1", 0, "leads");
    fs::rename(site.path("data2"), site.path("elsewhere")).unwrap();
    site.await_health(&[
        "replica 1 (certificate)",
        "replica 2 (folder_lost)",
        "replica 2 (certificate)",
        "replica 3 (certificate)",
    ]);
}

#[test]
fn only_the_owner_can_read_backups_dumps_keys_and_restored_folders() {
    let site = Site::new(4);
    let replicas = site.start_all();
    set(&replicas[0], 1);
    let script = "umask 0
        ctl() { \"$0\" --cluster cluster.toml --timeout 60s \"$@\"; }
        ctl backup backup
        ctl dump backup > dump
        ctl restore backup --id 1 --data restored
        ctl certs --out certs
        ctl certs --out certs --id 4";
    let mut shell = Command::new("sh");
    shell.args(["-ec", script, env!("CARGO_BIN_EXE_htrctl")]);
    let output = shell.current_dir(site.path("")).output().unwrap();
    assert!(output.status.success(), "{output:?}");

    let mut keys = site.contents("certs");
    keys.retain(|_, bytes| String::from_utf8_lossy(bytes).contains("PRIVATE KEY"));
    assert_eq!(keys.len(), 7);
    let files = keys
        .into_keys()
        .chain(site.contents("restored").into_keys());
    for path in files.chain(["backup", "dump", "restored"].map(|it| site.path(it))) {
        let mode = path.metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o077, 0, "{path:?}");
    }
}
