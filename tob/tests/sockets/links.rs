//! Dead and slow links, names that misbehave, and peers that belong elsewhere.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use htr_tob::config::Resolver;
use htr_tob::{Broadcast, Cluster, Config, Durability, Member, NetworkSettings, ReplicaId};
use parking_lot::{Condvar, Mutex};

use crate::harness::{DEADLINE, Group, Port, Replica, member, wait_for};
use crate::proxy::Proxy;

/// What the name of replica `to` means to replica `from`. An empty answer makes a look-up hang.
#[derive(Default)]
struct Names {
    answers: Mutex<HashMap<(usize, usize), Vec<SocketAddr>>>,
    changed: Condvar,
}

struct Viewpoint(usize, Arc<Names>);

impl Resolver for Viewpoint {
    fn resolve(&self, address: &str) -> io::Result<Vec<SocketAddr>> {
        let Viewpoint(from, names) = self;
        let key = (*from, usize::from(address.as_bytes()[1] - b'0'));
        let mut answers = names.answers.lock();
        let hangs = |answers: &mut HashMap<_, Vec<_>>| answers.get(&key).is_some_and(Vec::is_empty);
        names
            .changed
            .wait_while_for(&mut answers, hangs, 2 * DEADLINE);
        answers
            .get(&key)
            .cloned()
            .ok_or_else(|| io::Error::other("no such name"))
    }
}

/// Three replicas that know each other by name, and no name resolves until it is set.
struct Named {
    group: Group,
    names: Arc<Names>,
    network: NetworkSettings,
    /// Dropped after the replicas, which dial them for as long as they run.
    proxies: Vec<Arc<Proxy>>,
}

impl Named {
    fn plan() -> Named {
        let mut group = Group::plan(3, Durability::Memory);
        let members = (0..3).map(|id| Member::new(ReplicaId(id), format!("r{id}.test:1")));
        group.cluster = Cluster::new("demo", members).unwrap();
        Named {
            group,
            names: Arc::default(),
            network: NetworkSettings::default(),
            proxies: Vec::new(),
        }
    }

    fn address(&self, id: usize) -> SocketAddr {
        self.group.ports[id].address
    }

    fn set(&self, from: usize, to: usize, answer: &[SocketAddr]) {
        self.names
            .answers
            .lock()
            .insert((from, to), answer.to_vec());
        self.names.changed.notify_all();
    }

    fn publish(&self, from: usize, to: usize) {
        self.set(from, to, &[self.address(to)]);
    }

    fn start(&mut self, id: usize) {
        let (address, network) = (self.address(id).to_string(), self.network.clone());
        let resolver = Arc::new(Viewpoint(id, Arc::clone(&self.names)));
        self.group.start_with(id, |c| {
            c.listen_address(address)
                .resolver(resolver)
                .network(network)
        });
    }

    /// Starts all, such that each pair's connection passes through a proxy from the lower id.
    fn start_behind_proxies(&mut self) -> HashMap<(usize, usize), Arc<Proxy>> {
        let proxies = [(0, 1), (0, 2), (1, 2)].map(|(from, to)| {
            let proxy = Arc::new(Proxy::to(self.address(to)));
            self.proxies.push(Arc::clone(&proxy));
            self.set(from, to, &[proxy.address]);
            ((from, to), proxy)
        });
        (0..3).for_each(|id| self.start(id));
        proxies.into()
    }
}

#[test]
fn an_idle_link_between_followers_that_dies_silently_is_replaced() {
    let mut named = Named::plan();
    let proxies = named.start_behind_proxies();
    let group = &mut named.group;
    let leader = group.leader();
    let (&(low, high), proxy) = proxies
        .iter()
        .find(|((a, b), _)| ![*a, *b].contains(&leader))
        .unwrap();
    wait_for("the link", || group[low].is_connected_to(high as u64));
    let connects = group[low].peer(high as u64).unwrap().connects;

    proxy.kill_silently();
    wait_for("a new link", || {
        group[low].peer(high as u64).unwrap().connects > connects
    });
    group[low].wait_for_peer_error(high as u64, &["has not responded"]);
    group.halt(leader);
    group[high].send(0, 100, 8);
    group.agree_on([(0, 100)]);
}

/// Replica 0 sends 24 MB while its links take nothing, until `check` returns. All must arrive.
fn send_into_clogged_links(queue_bytes_max: usize, check: impl FnOnce(&Replica)) {
    let mut named = Named::plan();
    named.network.peer_queue_bytes_max = queue_bytes_max;
    named.network.peer_timeout = DEADLINE;
    // The protocol's own windows and timeouts must not be what holds the sender back.
    named.group.settings.pipeline_bytes_max = 64 << 20;
    named.group.settings.send_bytes_max = 64 << 20;
    named.group.settings.election_timeout = DEADLINE;
    // A queue passes its limit by one frame, which would otherwise hold up to ten messages.
    named.group.settings.batch_bytes_max = 100_000;
    named.group.settings.chunk_bytes_max = 100_000;
    let proxies = named.start_behind_proxies();
    let (group, sender) = (&named.group, &named.group[0]);
    sender.send(1, 1, 8);
    group.agree_on([(1, 1)]);
    wait_for("the links", || {
        sender.is_connected_to(1) && sender.is_connected_to(2)
    });

    [1, 2]
        .iter()
        .for_each(|&to| proxies[&(0, to)].set_clogged(true));
    sender.send(0, 240, 100_000);
    check(sender);
    proxies.values().for_each(|proxy| proxy.set_clogged(false));
    group.agree_on([(0, 240), (1, 1)]);
    wait_for("the load to fade", || sender.sender.network_load() < 0.1);
}

#[test]
fn a_slow_link_shows_as_network_load() {
    send_into_clogged_links(64 << 20, |replica| {
        wait_for("the load to show", || replica.sender.network_load() > 0.5);
    });
}

#[test]
fn the_queue_for_a_slow_link_is_bounded_and_nothing_is_lost() {
    const QUEUE_BYTES: usize = 12 << 20;
    send_into_clogged_links(QUEUE_BYTES, |replica| {
        let queued_bytes = || [1, 2].map(|id| replica.peer(id).unwrap().queued_bytes);
        wait_for("the load to show", || replica.sender.network_load() > 0.9);
        let longest = queued_bytes().into_iter().max().unwrap();
        assert!((1..QUEUE_BYTES + 300_000).contains(&longest), "{longest}");
    });
}

#[test]
fn a_frame_that_outlasts_every_timeout_is_not_taken_for_silence() {
    let mut named = Named::plan();
    let proxies = named.start_behind_proxies();
    let group = &named.group;
    let leader = group.leader();
    proxies.values().for_each(|proxy| proxy.throttle());
    group[leader].send(0, 1, 3_000_000);
    group.agree_on([(0, 1)]);
}

#[test]
fn a_name_that_resolves_late_is_tried_again() {
    let mut named = Named::plan();
    (0..3).for_each(|id| named.start(id));
    named.group[0].send(0, 10, 8);
    named.group[0].wait_for_peer_error(1, &["cannot resolve", "no such name"]);
    // One direction is enough, whichever id is the lower.
    [(0, 1), (2, 0), (2, 1)]
        .into_iter()
        .for_each(|(from, to)| named.publish(from, to));
    named.group.agree_on([(0, 10)]);
}

#[test]
fn a_name_that_hangs_delays_nothing_else() {
    let mut named = Named::plan();
    [(0, 1), (1, 2), (2, 0)]
        .into_iter()
        .for_each(|(from, to)| named.publish(from, to));
    [(1, 0), (2, 1), (0, 2)]
        .into_iter()
        .for_each(|(from, to)| named.set(from, to, &[]));
    (0..3).for_each(|id| named.start(id));
    named.group[0].send(0, 10, 8);
    named.group.agree_on([(0, 10)]);
    (0..3).for_each(|id| _ = named.group.halt(id));
    named.names.answers.lock().clear();
    named.names.changed.notify_all();
}

#[test]
fn a_name_that_moves_is_followed_and_each_of_its_addresses_is_tried() {
    let mut named = Named::plan();
    // Replica 2 can resolve nobody, so it has to be found.
    [(0, 1), (0, 2), (1, 2)]
        .into_iter()
        .for_each(|(from, to)| named.publish(from, to));
    (0..3).for_each(|id| named.start(id));
    named.group[2].send(0, 10, 8);
    named.group.agree_on([(0, 10)]);

    named.group.leader();
    named.group.halt(2);
    let old = std::mem::replace(&mut named.group.ports[2], Port::reserve());
    named.start(2);
    (0..2).for_each(|from| named.set(from, 2, &[old.address, named.address(2)]));
    named.group[2].send(1, 10, 8);
    named.group.agree_on([(0, 10), (1, 10)]);
    (0..3).for_each(|id| _ = named.group.halt(id));
}

#[test]
fn localhost_is_resolved_by_the_system() {
    let mut group = Group::plan(2, Durability::Memory);
    let name = |port: &Port| format!("localhost:{}", port.address.port());
    let members = (0..)
        .zip(&group.ports)
        .map(|(id, port)| Member::new(ReplicaId(id), name(port)));
    group.cluster = Cluster::new("demo", members).unwrap();
    for id in 0..2 {
        let address = group.ports[id].address.to_string();
        group.start_with(id, |config| config.listen_address(address));
    }
    group[1].send(0, 10, 8);
    group.agree_on([(0, 10)]);
}

/// Starts a replica on `port` that takes `victim` for the member `takes_for` of its own cluster.
fn intruder(name: &str, id: u64, port: &Port, takes_for: u64, victim: &Port) -> Replica {
    let cluster = Cluster::new(name, [member(id, port), member(takes_for, victim)]).unwrap();
    Replica::start(Config::new(cluster, ReplicaId(id)).durability(Durability::Memory))
}

#[test]
fn a_peer_of_another_cluster_or_id_is_refused_naming_both_sides() {
    let (group, port) = (Group::running(3, Durability::Memory), Port::reserve());
    group.leader();
    wait_for("the true replica 1", || group[0].is_connected_to(1));
    let victim = &group.ports[0];
    intruder("other", 1, &port, 0, victim).wait_for_peer_error(0, &["\"other\"", "\"demo\""]);
    intruder("demo", 7, &port, 2, victim).wait_for_peer_error(2, &["replica 2", "replica 0"]);
    intruder("demo", 1, &port, 0, victim).wait_for_peer_error(0, &["already running as replica 1"]);
    group[1].send(0, 10, 8);
    group.agree_on([(0, 10)]);
}

#[test]
fn a_peer_of_a_cluster_founded_apart_is_refused_naming_both_sides() {
    let [mut ours, mut theirs] = [(); 2].map(|()| Group::running(3, Durability::Disk));
    let [our_id, their_id] = [&ours, &theirs].map(|group| {
        group[2].send(0, 10, 8);
        group.agree_on([(0, 10)]);
        group[group.leader()]
            .sender
            .status()
            .cluster
            .unwrap()
            .to_string()
    });
    // Their replica 2 turns up at the address of ours.
    ours.halt(2);
    theirs.halt(2);
    let address = ours.ports[2].address.to_string();
    theirs.start_with(2, |config| config.listen_address(address));
    ours[0].wait_for_peer_error(2, &[&our_id, &their_id]);
    ours[0].send(1, 10, 8);
    ours.agree_on([(0, 10), (1, 10)]);
    assert_eq!(theirs.agree_on([(0, 10)]).len(), 10);
    theirs.halt(2);
}
