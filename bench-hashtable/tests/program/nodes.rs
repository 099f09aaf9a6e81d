//! Nodes that are started one by one from a cluster file.

use std::net::{Ipv4Addr, TcpListener};

use crate::harness::{Folder, LIGHT, Program, assert_says};
use crate::runs::assert_sound;

const IDS: [u64; 3] = [7, 0, 42];

/// On Linux each cluster gets a loopback address of its own, where nothing else takes its ports
/// between their release here and the start of its nodes.
fn folder_with_cluster() -> Folder {
    let mut rng = fastrand::Rng::with_seed(std::hash::BuildHasher::hash_one(
        &std::hash::RandomState::new(),
        (),
    ));
    let host = match cfg!(target_os = "linux") {
        true => Ipv4Addr::new(127, rng.u8(1..255), rng.u8(..), rng.u8(1..255)),
        false => Ipv4Addr::LOCALHOST,
    };
    let ports = IDS.map(|_| TcpListener::bind((host, 0)).unwrap());
    let replicas = IDS.iter().zip(&ports).map(|(id, port)| {
        format!(
            "[[replica]]\nid = {id}\naddress = \"{}\"\n",
            port.local_addr().unwrap()
        )
    });
    let folder = Folder::new();
    folder.write(
        "cluster.toml",
        format!("name = \"test\"\n{}", replicas.collect::<String>()),
    );
    folder
}

pub fn loaded_cluster() -> (Folder, [Program; 3]) {
    let folder = folder_with_cluster();
    let nodes = IDS.map(|id| node(&folder, id, "--duration 10m --verbose"));
    for (node, id) in nodes.iter().zip(IDS) {
        node.loaded(id);
    }
    (folder, nodes)
}

fn node(folder: &Folder, id: u64, options: &str) -> Program {
    folder.start(&format!(
        "node --cluster cluster.toml --id {id} {LIGHT} {options}"
    ))
}

/// The last line of a node that fails.
#[track_caller]
pub fn last_words(node: &mut Program) -> String {
    let log = node.expect(1);
    log.lines()
        .find(|line| line.starts_with("error: "))
        .unwrap()
        .to_owned()
}

#[test]
fn nodes_find_their_place_by_id_or_rank_and_the_lowest_id_writes() {
    let folder = folder_with_cluster();
    let ranked = |variable, rank, json| {
        let arguments = format!("node --cluster cluster.toml {LIGHT} --duration 1s --json {json}");
        folder.start_with(&arguments, &[(variable, rank)])
    };
    let nodes = [
        ranked("SLURM_PROCID", "2", "42.json"),
        node(&folder, 7, "--duration 1s --json 7.json"),
        ranked("OMPI_COMM_WORLD_RANK", "1", "0.json"),
    ];
    let tables = nodes.map(|mut node| node.expect(0));
    assert_eq!(tables.map(|table| table.is_empty()), [true, true, false]);
    assert_sound(&folder.json("0.json"), &[0, 7, 42]);
    assert!(!folder.path("7.json").exists() && !folder.path("42.json").exists());
}

#[test]
fn a_node_that_never_starts_is_named() {
    let folder = folder_with_cluster();
    let nodes = [7, 0].map(|id| node(&folder, id, "--join-timeout 2s"));
    for mut node in nodes {
        assert_says(
            &last_words(&mut node),
            &["replica 42 (", "did not join within 2s"],
        );
    }
}

#[test]
fn a_node_that_dies_is_named() {
    let (_folder, [mut first, dead, mut last]) = loaded_cluster();
    drop(dead);
    for node in [&mut first, &mut last] {
        assert_says(&last_words(node), &["replica 0 (", "died"]);
    }
}

#[test]
fn a_majority_that_dies_is_named() {
    let (_folder, [first, second, mut survivor]) = loaded_cluster();
    drop((first, second));
    assert_says(
        &last_words(&mut survivor),
        &["replica 0 (", "replica 7 (", "died"],
    );
}

#[test]
fn nodes_with_different_options_do_not_run() {
    let folder = folder_with_cluster();
    let nodes = [(7, "1s"), (0, "1s"), (42, "2s")]
        .map(|(id, time)| node(&folder, id, &format!("--duration {time}")));
    for mut node in nodes {
        assert_says(&node.expect(2), &["--duration 1s", "--duration 2s"]);
    }
}

#[test]
fn a_bad_place_or_cluster_file_exits_2() {
    let folder = folder_with_cluster();
    let arguments = "node --cluster cluster.toml";
    assert_says(&folder.expect(2, arguments), &["--id"]);
    assert_says(
        &node(&folder, 1, "").expect(2),
        &["cluster.toml", "no replica 1"],
    );
    assert_says(
        &folder.start_with(arguments, &[("PMI_RANK", "3")]).expect(2),
        &["PMI_RANK", "0 to 2"],
    );
    folder.write(
        "cluster.toml",
        folder.read("cluster.toml").replace("id = 42", "id = 7"),
    );
    assert_says(
        &node(&folder, 7, "").expect(2),
        &["cluster.toml", "replica[2].id", "duplicate"],
    );
}
