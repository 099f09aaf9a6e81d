//! Runs on replicas that the program starts.

use bench_hashtable::{Report, Results};
use rustix::process::{Pid, Signal, test_kill_process};

use crate::harness::{Folder, signal, wait_for};

const LIGHT: &str = "--clients 8 --workers 1 --warmup 0s --json out.json";
const CONSISTENT: &str = "Every replica is consistent";

#[test]
fn tpcc_loses_and_doubles_nothing_when_the_leader_is_killed() {
    let folder = Folder::new();
    let command = format!("tpcc --shrink 150 --kill-leader --duration 3s {LIGHT}");
    folder.start(&command).expect(0, CONSISTENT);
    assert_eq!(folder.contents(), ["out.json"]);

    let json = folder.json("out.json");
    assert_eq!(json["consistent"], true);
    assert!(json["acknowledged"].as_u64().unwrap() > 0);
    let processes = json["processes"].as_array().unwrap();
    assert_eq!(
        processes
            .iter()
            .filter(|it| it["restarted"] == true)
            .count(),
        1
    );
    assert!(
        processes
            .iter()
            .all(|it| it["rss_before_bytes"].as_u64().unwrap() > 0)
    );

    let results = Results::load(&folder.path("out.json")).unwrap();
    let names = Vec::from_iter(results.classes.iter().map(|class| class.name.as_str()));
    assert_eq!(
        names,
        [
            "new_order",
            "payment",
            "order_status",
            "delivery",
            "stock_level"
        ]
    );
    assert!(results.replicas == 3 && results.replicas_agree());
    assert!(
        Report::new(&[results])
            .unwrap()
            .html
            .contains("--warehouses 2 --shrink 150")
    );
}

#[test]
fn hot_transfers_are_conserved_and_counted_in_the_chosen_mode() {
    for (oracle, sm_share) in [("du", 0.0), ("sm", 1.0)] {
        let folder = Folder::new();
        let command =
            format!("transfers --accounts 50 --hot 2 --oracle {oracle} --duration 1s {LIGHT}");
        folder.start(&command).expect(0, CONSISTENT);
        let results = Results::load(&folder.path("out.json")).unwrap();
        let committed = results.classes[0].committed;
        assert!(committed <= folder.json("out.json")["acknowledged"].as_u64().unwrap());
        // A machine may be too busy for any commit within the window.
        assert!(
            results.sm_share == sm_share || committed == 0,
            "{results:?}"
        );
        assert_eq!(results.oracle, oracle);
    }
}

fn is_gone(pid: u32) -> bool {
    // An orphan stays a zombie if the container's first process does not reap it.
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"));
    test_kill_process(Pid::from_raw(pid as i32).unwrap()).is_err()
        || stat.is_ok_and(|it| it.contains(") Z "))
}

#[test]
fn however_a_run_ends_no_process_stays_behind() {
    let endless = format!("transfers --accounts 10 --duration 10m --verbose {LIGHT}");
    for (victim, how, last_words) in [
        (None, Signal::INT, "error: interrupted"),
        (None, Signal::TERM, "error: interrupted"),
        (Some(1), Signal::KILL, "error: replica 2 died"),
    ] {
        let folder = Folder::new();
        let mut run = folder.start(&endless);
        let replicas = [1, 2, 3].map(|id| run.replica(id));
        signal(
            victim.map_or(run.child.id(), |rank: usize| replicas[rank]),
            how,
        );
        run.expect(1, last_words);
        assert_eq!(replicas.map(is_gone), [true; 3]);
        assert_eq!(folder.contents(), [""; 0]);
    }

    let folder = Folder::new();
    let run = folder.start(&endless);
    let replicas = [1, 2, 3].map(|id| run.replica(id));
    drop(run);
    wait_for("the orphans to end", || {
        replicas.into_iter().all(is_gone).then_some(())
    });
}
