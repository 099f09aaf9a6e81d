//! Links between network namespaces, cut with nftables.
//!
//! The test moves itself into a namespace of its own first, so it touches no real network.

use std::process::Command;

use htr::Durability;

use crate::faults::{STRETCH, load, setup, verify};
use crate::rig::{Place, Rig};

const INSIDE: &str = "HTR_TEST_IN_NAMESPACE";

fn run(line: &str) {
    let mut words = line.split(' ');
    let status = Command::new(words.next().unwrap()).args(words).status();
    assert!(
        status.is_ok_and(|it| it.success()),
        "`{line}` failed; it needs root, ip and nft"
    );
}

/// Three hosts on a bridge. Their names live in this process's own mounts, and go with it.
fn hosts() -> [Place; 3] {
    std::fs::create_dir_all("/run/netns").unwrap();
    run("mount -t tmpfs none /run/netns");
    run("ip link add hub up type bridge");
    run("ip address add 10.77.0.100/24 dev hub");
    [0, 1, 2].map(|id| {
        let (name, ip) = (format!("host{id}"), ip(id));
        run(&format!("ip netns add {name}"));
        run(&format!(
            "ip link add to{id} up master hub type veth peer name wire netns {name}"
        ));
        run(&format!("ip -n {name} address add {ip}/24 dev wire"));
        run(&format!("ip -n {name} link set wire up"));
        nft(id, "add table ip cuts");
        nft(
            id,
            "add chain ip cuts input { type filter hook input priority 0 ; }",
        );
        Place::Namespace {
            name,
            address: format!("{ip}:7000"),
        }
    })
}

fn ip(id: usize) -> String {
    format!("10.77.0.{}", id + 1)
}

fn nft(id: usize, rule: &str) {
    run(&format!("ip netns exec host{id} nft {rule}"));
}

pub fn commits_go_on_through_cut_links() {
    if std::env::var_os(INSIDE).is_none() {
        let mut again = Command::new("unshare");
        again
            .args(["--net", "--mount"])
            .arg(std::env::current_exe().unwrap());
        again
            .args(["--ignored", "commits_go_on_through_cut_links"])
            .env(INSIDE, "1");
        return assert!(again.status().unwrap().success());
    }
    let rig = Rig::new(hosts(), setup(Durability::Disk));
    let load = load(&rig);
    // From and to, counted from the leader: one link one way, the other way, both ways, and then
    // the leader cut off.
    let cuts: [&[(usize, usize)]; 4] = [
        &[(0, 1)],
        &[(1, 0)],
        &[(0, 1), (1, 0)],
        &[(0, 1), (1, 0), (0, 2), (2, 0)],
    ];
    for links in cuts {
        let leader = rig.leader();
        for (from, to) in links {
            let rule = format!(
                "add rule ip cuts input ip saddr {} drop",
                ip((leader + from) % 3)
            );
            nft((leader + to) % 3, &rule);
        }
        load.await_each_writer();
        load.await_commits(STRETCH);
        (0..3).for_each(|id| nft(id, "flush chain ip cuts input"));
        load.await_commits(STRETCH);
    }
    verify(&rig, load);
}
