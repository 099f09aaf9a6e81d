//! Real processes that are killed, paused and cut off under load.

mod deploys;
mod faults;
mod partitions;
#[allow(dead_code, reason = "the recovery benchmark uses the rest")]
mod rig;

use libtest_mimic::{Arguments, Trial};

macro_rules! trials {
    ($module:ident: $($name:ident),+) => {
        [$(Trial::test(stringify!($name), || {
            $module::$name();
            Ok(())
        })),+]
    };
}

fn main() {
    rig::replica::run_if_asked();
    let faults = trials!(faults:
        killing_a_follower_or_the_leader_loses_nothing_in_memory,
        killing_a_follower_or_the_leader_loses_nothing_on_disk,
        killing_all_loses_nothing_on_disk,
        a_wiped_or_damaged_replica_recovers_from_its_peers,
        a_rolling_restart_fails_no_request,
        a_paused_leader_serves_no_stale_read_and_loses_no_session
    );
    let deploys = trials!(deploys:
        a_rolling_deploy_of_three_versions_fails_no_request,
        a_rolling_deploy_by_kill_fails_no_request,
        a_rolling_deploy_in_memory_fails_no_request,
        stopping_all_and_starting_all_under_load_fails_no_request,
        a_request_that_overflows_the_stack_is_held_back_and_skipped,
        a_request_that_hangs_is_named_and_skipped_without_a_restart,
        a_request_that_hangs_is_skipped_in_memory_too
    );
    // These need root, `ip` and `nft`: run them with `--ignored`.
    let partitions = trials!(partitions: commits_go_on_through_cut_links);
    let partitions = partitions.map(|trial| trial.with_ignored_flag(true));
    let all = faults
        .into_iter()
        .chain(deploys)
        .chain(partitions)
        .collect();
    libtest_mimic::run(&Arguments::from_args(), all).exit();
}
