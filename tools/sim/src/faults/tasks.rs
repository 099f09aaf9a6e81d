//! Running the threads of a process, each as a task that the event queue wakes.

use std::sync::atomic::Ordering;
use std::time::Duration;

use htr::sans_io;
use htr_paxos::Time;
use htr_paxos::driver::DrivenProtocol;
use htr_paxos::protocol::Protocol;
use htr_paxos::protocol::invariants::Phase;
use htr_tob::Broadcast;
use htr_tob::protocol::Tob;

use super::coverage::Path;
use super::event::{Event, MachineId, Task};
use super::fault::Trigger;
use super::machine::machines_of;
use super::process::Summary;
use super::slowness::Slowness;
use super::world::World;
use crate::random::RngExt;

/// A timer that is always due must still let time pass.
const TICK: Duration = Duration::from_micros(10);
/// An applier that holds a request back looks this often whether that is over.
const HELD_GAP: Duration = Duration::from_millis(50);
const SURVEY_GAP: Duration = Duration::from_millis(300);

impl World {
    fn wake_at(&mut self, id: MachineId, task: Task, time: Time) {
        let Some(process) = &mut self.machines[id].process else {
            return;
        };
        if process.wakeups[task as usize].lower(time) {
            self.queue.at(time, Event::Task(id, task));
        }
    }

    /// Leaves a task alone that is scheduled already, so that its delay stays as drawn.
    pub fn wake_within(&mut self, id: MachineId, task: Task, delay_max: Duration) {
        let process = self.machines[id].process.as_ref();
        if process.is_some_and(|it| !it.wakeups[task as usize].is_set()) {
            let delay_max = match (task, self.slowness(id)) {
                (Task::Disk | Task::Snapshot, Some(Slowness::Disk(span)))
                | (Task::Apply, Some(Slowness::Applier(span))) => span,
                _ => delay_max,
            };
            let time = self.queue.now() + self.rng.up_to(delay_max);
            self.wake_at(id, task, time);
        }
    }

    pub fn wake_workers(&mut self, id: MachineId) {
        self.wake_within(id, Task::Work, self.plan.work_delay_max);
    }

    /// Ends the protocol's turn now, or lets more input gather first.
    pub fn after_input(&mut self, id: MachineId) {
        if self.rng.percent(80) {
            self.end_turn(id);
        } else {
            let time = self.queue.now() + self.rng.spread(self.plan.network.delay_max);
            self.wake_at(id, Task::Network, time);
        }
    }

    pub fn run_task(&mut self, id: MachineId, task: Task) {
        let (now, machine) = (self.queue.now(), &mut self.machines[id]);
        let held_until = match task {
            _ if self.healed => now,
            Task::Disk | Task::Snapshot | Task::Survey => machine.disk_hung_until,
            Task::Apply => machine.stalled_until,
            _ => now,
        };
        let Some(process) = &mut machine.process else {
            return;
        };
        if !process.wakeups[task as usize].take(now) {
            return;
        }
        if held_until > now {
            return self.wake_at(id, task, held_until);
        }
        match task {
            Task::Network => self.end_turn(id),
            Task::Survey => {
                if self.healed || machine.disk_full_until <= now {
                    machine.disk.set_capacity(None);
                }
                process.disk.survey(&mut process.disk_done);
                if !process.disk_done.is_empty() || !process.disk_ops.is_empty() {
                    self.wake_within(id, Task::Disk, self.plan.disk_delay_max);
                }
                self.wake_within(id, Task::Survey, SURVEY_GAP);
            }
            Task::Disk => {
                (process.disk).execute_possible(&mut process.disk_ops, &mut process.disk_done);
                self.observer
                    .reach_if(!process.disk_ops.is_empty(), Path::DiskBlocked);
                self.wake_within(id, Task::DiskDone, self.plan.work_delay_max);
            }
            Task::DiskDone => self.hand_over_disk_results(id),
            Task::Apply => self.work(id, true),
            Task::Work => self.work(id, false),
            Task::Alarm => {
                sans_io::handle_alarm(&process.replica);
                self.wake_workers(id);
                self.after_replica(id);
            }
            Task::Snapshot => self.write_snapshot(id),
        }
        self.end_if_dead(id);
    }

    fn hand_over_disk_results(&mut self, id: MachineId) {
        let Some(process) = &mut self.machines[id].process else {
            return;
        };
        let mut tob = process.port.tob.lock();
        let decided = tob.as_ref().view().decided();
        for done in process.disk_done.drain(..) {
            self.observer
                .consensus(|checker| checker.completed(tob.as_ref(), &done));
            tob.handle_disk(process.port.clock.now(), done);
        }
        let view = tob.as_ref().view();
        let (summary, has_votes) = (Summary::of(view), view.accepted().next().is_some());
        drop(tob);
        // Nothing else that the disk reports lets a follower learn decisions.
        if summary.phase != Phase::Leader && summary.decided > decided {
            process.installed = Some(summary.decided);
            self.observer.reach_if(has_votes, Path::InstalledBelowVotes);
            self.trigger(Trigger::InstalledSnapshot, id);
        }
        self.after_input(id);
    }

    fn end_turn(&mut self, id: MachineId) {
        let Some(process) = &mut self.machines[id].process else {
            return;
        };
        let (port, process_id) = (process.port.clone(), process.cursor.process);
        port.woken.store(false, Ordering::Relaxed);
        let (mut tob, now) = (port.tob.lock(), port.clock.now());
        if tob.poll_timeout() <= now {
            tob.handle_timeout(now);
        }
        let inbox = process.application.inbox.lock();
        tob.set_first_queued(inbox.iter().find_map(|(event, _)| Tob::slot(event)));
        drop(inbox);
        tob.flush(now);
        drop(tob);
        let delivered = process.take_events(&self.observer, self.plan.inbox_max);

        let mut tob = port.tob.lock();
        self.observer
            .consensus(|checker| checker.stepped(tob.as_ref()));
        let mut has_jobs = false;
        while let Some(op) = tob.poll_disk() {
            has_jobs = true;
            self.observer
                .consensus(|checker| checker.submitted(tob.as_ref(), &op));
            process.disk_ops.push(op);
        }
        if let Some(peers) = tob.poll_peers() {
            process.peers = machines_of(&peers);
        }
        if has_jobs {
            self.wake_within(id, Task::Disk, self.plan.disk_delay_max);
        }
        if delivered {
            self.wake_within(id, Task::Apply, self.plan.apply_delay_max);
        }
        while let Some(transmit) = tob.poll_transmit() {
            self.observer
                .consensus(|checker| checker.sent(tob.as_ref(), &transmit));
            self.transmit(id, process_id, transmit);
        }
        let due = port.clock.to_global(tob.poll_timeout());
        self.wake_at(id, Task::Network, due.max(self.queue.now() + TICK));
        self.follow_consensus(id, tob.as_ref().view());
    }

    /// Lets a worker, and the applier if `applies`, take a few steps in turn.
    pub fn work(&mut self, id: MachineId, applies: bool) {
        let Some(process) = &mut self.machines[id].process else {
            return;
        };
        let mut busy = true;
        for _ in 0..self.rng.u8(1..=8) {
            let events_max = if applies {
                self.rng.pick(&[1, 4, 16])
            } else {
                0
            };
            process.application.apply(events_max);
            busy = process.step_worker(&self.observer);
            if !busy && (!applies || process.application.inbox.lock().is_empty()) {
                break;
            }
        }
        if process.application.has_crashed() {
            return;
        } else if busy {
            self.wake_workers(id);
        }
        self.after_replica(id);
    }

    fn write_snapshot(&mut self, id: MachineId) {
        let Some(process) = &self.machines[id].process else {
            return;
        };
        let Some(job) = process.application.snapshot_jobs.lock().pop_front() else {
            return;
        };
        let result = job.write();
        // A dead process tells nobody.
        if self.machines[id].disk.crashed() {
            return;
        }
        self.observer
            .reach_if(result.is_ok(), Path::SnapshotWritten);
        process.port.snapshot_written(result);
        self.damage_new_snapshot(id);
        self.after_replica(id);
    }

    /// Passes on what a call into the replica has brought about.
    pub fn after_replica(&mut self, id: MachineId) {
        self.collect_results(id);
        self.collect_local_changes(id);
        self.send_replies();
        let Some(process) = &self.machines[id].process else {
            return;
        };
        let alarm = process
            .port
            .clock
            .to_global(sans_io::alarm(&process.replica));
        let inbox_len = process.application.inbox.lock().len();
        let is_held = sans_io::stalled(&process.replica).is_some();
        let has_room = process.backed_up && inbox_len < self.plan.inbox_max;
        let woken = has_room || process.port.woken.load(Ordering::Relaxed);
        if !process.application.snapshot_jobs.lock().is_empty() {
            self.wake_within(id, Task::Snapshot, self.plan.disk_delay_max * 4);
        }
        if is_held {
            self.wake_at(id, Task::Apply, self.queue.now() + HELD_GAP);
        } else if inbox_len > 0 {
            self.wake_within(id, Task::Apply, self.plan.apply_delay_max);
        }
        self.wake_at(id, Task::Alarm, alarm.max(self.queue.now() + TICK));
        if woken {
            self.after_input(id);
        }
    }
}
