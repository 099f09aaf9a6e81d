//! The administrator against a leader whose answers follow a script.

use std::collections::VecDeque;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use htr_stm_core::Clock;
use htr_tob::rpc::{Caller, Handler, Responder};
use htr_tob::{Cluster, Config, Durability, Member, ReplicaId, Role, Slot};
use parking_lot::Mutex;

use super::wire::{Call, Refusal, Reply, Report};
use super::{Admin, AdminError};
use crate::format::codec::to_bytes;

const LEADER: ReplicaId = ReplicaId(1);

/// What the leader does with one request to add a member.
#[derive(Debug)]
enum Reaction {
    Add,
    AddUnanswered,
    AgreeAndForget,
    Refuse,
    RefuseUnanswered,
}

struct Scripted {
    members: Mutex<Vec<Member>>,
    script: Mutex<VecDeque<Reaction>>,
}

impl Handler for Scripted {
    fn call(&self, _: Caller, call: Bytes, responder: Responder) {
        let respond = |reply: Reply<'_>| responder.send(to_bytes(&reply));
        let mut members = self.members.lock();
        let Ok(Call::Add(member)) = postcard::from_bytes(&call) else {
            return respond(Ok(&to_bytes(&Report {
                id: LEADER,
                role: Role::Leader,
                leader: Some(LEADER),
                clock: Clock(0),
                decided: Slot(0),
                lag: 0,
                members: members.clone(),
                problem: None,
            })));
        };
        match self.script.lock().pop_front() {
            Some(Reaction::Add) => {
                members.push(member);
                respond(Ok(&[]));
            }
            Some(Reaction::AddUnanswered) => members.push(member),
            Some(Reaction::AgreeAndForget) => respond(Ok(&[])),
            Some(Reaction::RefuseUnanswered) => {}
            Some(Reaction::Refuse) | None => respond(Err(Refusal::Final("in use".into()))),
        }
    }
}

/// Adds member `id` to a cluster of the leader alone, and checks that the whole script was played.
fn add(id: ReplicaId, script: impl Into<VecDeque<Reaction>>) -> Result<(), AdminError> {
    let port = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = port.local_addr().unwrap().to_string();
    let members = vec![Member::new(LEADER, address.clone())];
    let cluster = Cluster::new("scripted", members.clone()).unwrap();
    let leader = Arc::new(Scripted {
        members: Mutex::new(members),
        script: Mutex::new(script.into()),
    });
    let config = Config::new(cluster.clone(), LEADER).durability(Durability::Memory);
    let _running = htr_tob::start(config.listener(port).handler(leader.clone())).unwrap();

    let admin = Admin::new(cluster).timeout(Duration::from_secs(60));
    let result = admin.add_member(Member::new(id, address));
    let unplayed = leader.script.lock();
    assert!(unplayed.is_empty(), "{result:?} before {unplayed:?}");
    result
}

#[test]
fn a_change_that_came_to_nothing_is_asked_for_again() {
    add(ReplicaId(2), [Reaction::AgreeAndForget, Reaction::Add]).unwrap();
}

#[test]
fn a_change_whose_answer_is_lost_is_confirmed_by_the_status() {
    add(ReplicaId(2), [Reaction::AddUnanswered]).unwrap();
}

#[test]
fn a_lost_refusal_of_an_id_in_use_does_not_pass_for_success() {
    let result = add(LEADER, [Reaction::RefuseUnanswered, Reaction::Refuse]);
    assert!(matches!(result, Err(AdminError::Refused(why)) if why == "in use"));
}
