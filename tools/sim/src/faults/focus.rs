//! Swarm testing: most seeds concentrate their faults on one part of the system.
//!
//! A bug that takes four rare events in a row would hardly ever be found if faults were drawn
//! evenly.

use fastrand::Rng;
use htr_paxos::{Durability, ReplicaId, Settings};

use super::fault::{Fault, Trigger};
use super::plan::{Aimed, NetworkPlan, Plan, aimed, faults, ms};
use super::poison::Victims;
use super::wall_clock::WallClocks;
use super::workload::Program;
use crate::random::RngExt;

pub fn draw_plan(rng: &mut Rng) -> Plan {
    let mut plan = Plan::general(rng);
    match rng.u8(..20) {
        0..3 => {}
        3 => slow_minority(&mut plan, rng),
        4..9 => elections(&mut plan, rng),
        9..12 => membership(&mut plan, rng),
        12..14 => transactions(&mut plan, rng),
        14..17 => crashes(&mut plan, rng),
        17..19 => upgrades(&mut plan, rng),
        _ => poison(&mut plan, rng),
    }
    if !plan.has_slow_minority && rng.percent(35) {
        add_timers(&mut plan, rng);
    }
    plan
}

fn add_timers(plan: &mut Plan, rng: &mut Rng) {
    plan.mix.include_timers();
    // A lone voter has nothing to compare its clock with.
    plan.members_min = plan.members_min.max(2);
    // More looks like a wall clock that keeps jumping, so the surveys would never pause.
    plan.clock_skew_percent = plan.clock_skew_percent.min(2);
    plan.wall_clocks = Some(WallClocks::draw(rng, plan));
}

fn aim(plan: &mut Plan, rng: &mut Rng, trigger: Trigger, fault: Fault, percents: &[u32]) {
    plan.aimed.push(Aimed {
        trigger,
        fault,
        percent: rng.pick(percents),
        round_trips_max: rng.pick(&[1, 1, 4]),
    });
}

/// Short timeouts and delays leave room for many recoveries in one run.
fn hurry(plan: &mut Plan, rng: &mut Rng) {
    plan.settings.heartbeat = ms(25);
    plan.settings.election_timeout = ms(100);
    plan.network.delay_max = rng.pick(&[ms(1), ms(5), ms(15)]);
    plan.disk_delay_max = rng.pick(&[ms(1), ms(5), ms(20)]);
    plan.fault_phase = ms(rng.u64(1000..2500));
    plan.fault_gap_max = rng.pick(&[ms(60), ms(150), ms(400)]);
    plan.outage_max = rng.pick(&[ms(30), ms(150), ms(500)]);
    plan.clients = rng.pick(&[0, 0, 1]);
}

/// All is quick and sound, with the default timeouts, but for a minority.
fn slow_minority(plan: &mut Plan, rng: &mut Rng) {
    (plan.replicas, plan.has_slow_minority) = (rng.pick(&[3, 3, 5]), true);
    (plan.faults, plan.aimed, plan.fault_phase) = (Vec::new(), Vec::new(), ms(5500));
    plan.network = NetworkPlan {
        delay_max: ms(1),
        keeps_order: true,
        loss_percent: 0,
        duplicate_percent: 0,
        straggler_percent: 0,
    };
    (
        plan.disk_delay_max,
        plan.work_delay_max,
        plan.apply_delay_max,
    ) = (ms(1), ms(0), ms(1));
    (plan.limits.requests_max, plan.limits.in_flight_max) = (1000, 1000);
    plan.clock_skew_percent = 0;
    let (settings, default) = (&mut plan.settings, Settings::default());
    (settings.election_timeout, settings.disk_timeout) =
        (default.election_timeout, default.disk_timeout);
    (settings.laggard_timeout, settings.slow_leader_margin) =
        (default.laggard_timeout, default.slow_leader_margin);
    (settings.pipeline_bytes_max, settings.send_bytes_max) = (50_000, 50_000);
    settings.backlog_bytes_max = settings.backlog_bytes_max.max(5000);
}

/// Leaders follow each other so quickly that they leave much undecided.
fn elections(plan: &mut Plan, rng: &mut Rng) {
    hurry(plan, rng);
    plan.replicas = rng.pick(&[3, 3, 3, 4, 5, 5]);
    plan.faults = faults(rng, Fault::ELECTIONS, plan.durability);
    plan.faults
        .extend([rng.pick(&[Fault::Depose, Fault::Suspect, Fault::Transfer]); 4]);
    (plan.leader_victim_percent, plan.leaderless_fault_percent) = (70, 20);
    let count = rng.u8(1..7);
    plan.aimed = aimed(rng, count, plan.durability);
    aim(plan, rng, Trigger::Elected, Fault::Depose, &[0, 50, 80]);
}

/// Each leader begins a change of membership, and many are deposed before it is decided.
fn membership(plan: &mut Plan, rng: &mut Rng) {
    elections(plan, rng);
    plan.aimed.truncate(1);
    // With few other entries, a deposed leader's last ones stay ahead of the log.
    plan.burst_gap_max *= rng.pick(&[1, 5, 20]);
    plan.settings.batch_bytes_max = 1;
    plan.settings.pipeline_bytes_max = 50_000;
    aim(
        plan,
        rng,
        Trigger::Elected,
        Fault::ChangeLearners,
        &[50, 100],
    );
    aim(plan, rng, Trigger::Deposed, Fault::Requests, &[50, 100]);
    aim(plan, rng, Trigger::Deposed, Fault::ChangeLearners, &[100]);
    aim(
        plan,
        rng,
        Trigger::ProposedMembership,
        Fault::Depose,
        &[0, 20],
    );
    aim(
        plan,
        rng,
        Trigger::ChangedMembership,
        Fault::Depose,
        &[10, 30],
    );
}

/// Many transactions overlap, and few faults hold them up.
fn transactions(plan: &mut Plan, rng: &mut Rng) {
    plan.replicas = 3;
    plan.fault_phase = ms(rng.u64(1000..2500));
    plan.faults = faults(rng, Fault::TRANSACTIONS, plan.durability);
    plan.fault_gap_max = rng.pick(&[ms(100), ms(500)]);
    plan.outage_max = ms(500);
    plan.aimed.clear();
    plan.disk_delay_max = rng.pick(&[ms(1), ms(10)]);
    plan.apply_delay_max = rng.pick(&[ms(5), ms(40)]);
    plan.clients = rng.pick(&[1, 3]);
    plan.burst_gap_max = ms(10) * u32::from(plan.burst_max + 1);
}

/// Processes and disks fail again and again, and frames of dead processes turn up later.
fn crashes(plan: &mut Plan, rng: &mut Rng) {
    hurry(plan, rng);
    plan.replicas = rng.pick(&[3, 3, 5]);
    plan.outage_max = rng.pick(&[ms(10), ms(100)]);
    plan.faults = faults(rng, Fault::CRASHES, plan.durability);
    plan.faults.push(match plan.durability {
        Durability::Disk => Fault::PowerLoss,
        _ => Fault::Kill,
    });
    // In a quiet cluster, what a dead process said stays up to date for longer.
    plan.burst_gap_max *= rng.pick(&[1, 1, 20]);
    for trigger in [Trigger::ProposedMembership, Trigger::ChangedMembership] {
        aim(plan, rng, trigger, Fault::ReplayLost, &[0, 80]);
    }
}

/// New programs are deployed and taken back, amid any other faults.
fn upgrades(plan: &mut Plan, rng: &mut Rng) {
    hurry(plan, rng);
    (plan.replicas, plan.clients) = (rng.pick(&[3, 3, 5]), rng.pick(&[0, 1, 3]));
    plan.fault_phase = ms(rng.u64(2000..6000));
    plan.mix.include_numbers();
    // A cluster of two cannot have a new majority and an old member at once.
    plan.members_min = 3;
    // A replica that waits for the switch takes no snapshot for one that lags.
    plan.settings.retained_bytes_max = 100_000;
    let deploys = plan.faults.len() / 2 + 1;
    plan.faults.extend(vec![Fault::Deploy; deploys]);
    plan.faults
        .extend(vec![Fault::TakeBack; rng.pick(&[0, 1, deploys / 2])]);
    if plan.durability == Durability::Disk {
        plan.faults
            .extend(vec![Fault::DeployToAll; rng.pick(&[0, 0, 2])]);
    }
    if plan.starts_from_backup {
        plan.first_program = rng.pick(&Program::ALL);
    }
}

/// One request kills the replicas that run it.
fn poison(plan: &mut Plan, rng: &mut Rng) {
    hurry(plan, rng);
    (plan.replicas, plan.durability) = (3, Durability::Disk);
    let victims = rng.pick(&[Victims::All, Victims::AllBut(ReplicaId(0))]);
    plan.poison = Some(victims);
    // A replica that holds a request back takes no snapshot for one that lags.
    plan.settings.retained_bytes_max = 100_000;
    plan.faults.extend([Fault::PowerLoss; 2]);
    // Only the replica that finished the request can tell that it did.
    let erases = |it: &Fault| matches!(it, Fault::Wipe | Fault::Damage | Fault::RemoveMember);
    plan.faults
        .retain(|it| victims == Victims::All || !erases(it));
    plan.aimed
        .retain(|it| victims == Victims::All || !erases(&it.fault));
}
