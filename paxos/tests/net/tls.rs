//! Mutual TLS: who gets in, and what the others are told.

use std::fs;
use std::path::Path;
use std::time::{Duration, SystemTime};

use htr_paxos::config::{write_certificates, write_replica_certificate};
use htr_paxos::protocol::Event;
use htr_paxos::rpc::{CallerKind, CloseReason, Party, Refusal};
use htr_paxos::{Cluster, Config, Durability, Member, ReplicaId};
use tempfile::TempDir;

use crate::harness::{Client, DEADLINE, NAME, ONE, Server, alone, listener, wait_for};

const TWO: ReplicaId = ReplicaId(2);
const HOUR: Duration = Duration::from_secs(3600);

fn certificates() -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    write_certificates(&dir, [ONE, TWO], SystemTime::now() + HOUR).unwrap();
    dir
}

fn server(dir: &TempDir) -> Server {
    Server::start(alone(|cluster| cluster.tls(dir.path())))
}

fn connect(
    server: &Server,
    dir: &TempDir,
    holds: CallerKind,
    claims: CallerKind,
) -> Result<Client, CloseReason> {
    let mut client = Client::new();
    client.dialer.set_tls(dir, holds).unwrap();
    client.connect(&server.address, claims)
}

fn copy_pair(from: &Path, from_stem: &str, to: &Path, to_stem: &str) {
    for extension in ["pem", "key"] {
        let path = |dir: &Path, stem| dir.join(format!("{stem}.{extension}"));
        fs::copy(path(from, from_stem), path(to, to_stem)).unwrap();
    }
}

fn pair_of_replicas(dir: &TempDir) -> [Server; 2] {
    let ((first, one), (second, two)) = (listener(), listener());
    let cluster = Cluster::new(NAME, [Member::new(ONE, one), Member::new(TWO, two)]).unwrap();
    [(ONE, first), (TWO, second)].map(|(id, listener)| {
        let config = Config::new(cluster.clone().tls(dir.path()), id).listener(listener);
        Server::start(config.durability(Durability::Memory))
    })
}

fn wait_for_peer_error(server: &Server, part: &str) {
    wait_for(part, || {
        let peers = server.network().peers;
        assert!(peers.iter().all(|peer| peer.connects == 0));
        peers
            .iter()
            .filter_map(|peer| peer.last_error.as_ref())
            .any(|error| error.contains(part))
    });
}

#[test]
fn peers_clients_and_administrators_work_over_tls() {
    let dir = certificates();
    let mut replicas = pair_of_replicas(&dir);
    let value: Vec<u8> = (0..3_000_000).map(|i| (i % 251) as u8).collect();
    wait_for("a leader", || {
        replicas
            .iter()
            .any(|r| r.node.propose(value.clone()).is_ok())
    });
    for replica in &mut replicas {
        let event = replica.events.recv_timeout(DEADLINE);
        assert!(matches!(event, Some(Event::Decided { value: decided, .. }) if decided == value));
    }
    let mut client = connect(&replicas[0], &dir, CallerKind::Client, CallerKind::Client).unwrap();
    assert!(client.call(&value) == value);
    for role in [CallerKind::Admin, CallerKind::Client] {
        let mut admin = connect(&replicas[1], &dir, CallerKind::Admin, role).unwrap();
        assert_eq!(admin.call(b"role"), format!("{role:?}"));
    }
}

#[test]
fn a_clients_certificate_cannot_act_as_an_administrator() {
    let dir = certificates();
    let reason = connect(&server(&dir), &dir, CallerKind::Client, CallerKind::Admin).unwrap_err();
    assert!(
        matches!(
            reason,
            CloseReason::Refused(Refusal::NotEntitled(Party::Admin))
        ),
        "{reason}"
    );
}

#[test]
fn only_a_replicas_own_certificate_can_act_as_that_peer() {
    for stem in ["client", "admin", "replica-1"] {
        let dir = certificates();
        copy_pair(dir.path(), stem, dir.path(), "replica-2");
        let [honest, impostor] = pair_of_replicas(&dir);
        wait_for_peer_error(&impostor, "does not allow it to act as replica 2");
        wait_for_peer_error(&honest, "the other side's certificate was not issued to");
    }
}

#[test]
fn an_expired_certificate_is_named_on_both_sides() {
    let dir = tempfile::tempdir().unwrap();
    write_certificates(&dir, [ONE], SystemTime::now() + HOUR).unwrap();
    write_replica_certificate(&dir, TWO, SystemTime::now() - HOUR).unwrap();
    let [valid, expired] = pair_of_replicas(&dir);
    wait_for_peer_error(&valid, "the other side's certificate has expired");
    wait_for_peer_error(&expired, "our certificate has expired");
}

#[test]
fn a_foreign_certificate_is_named_on_both_sides() {
    let (dir, foreign) = (certificates(), certificates());
    let server = server(&dir);
    let refusal = || {
        connect(&server, &foreign, CallerKind::Client, CallerKind::Client)
            .unwrap_err()
            .to_string()
    };
    assert!(refusal().contains("the other side's certificate was not issued by the authority"));
    fs::copy(dir.path().join("ca.pem"), foreign.path().join("ca.pem")).unwrap();
    assert!(
        refusal().contains("our certificate was not issued by the authority"),
        "{}",
        refusal()
    );
    assert!(connect(&server, &dir, CallerKind::Client, CallerKind::Client).is_ok());
}

#[test]
fn tls_on_one_side_only_is_explained() {
    let dir = certificates();
    let plain_client = Client::new()
        .connect(&server(&dir).address, CallerKind::Client)
        .unwrap_err();
    assert!(
        plain_client
            .to_string()
            .contains("the other side speaks TLS"),
        "{plain_client}"
    );
    let plain_server =
        connect(&Server::new(), &dir, CallerKind::Client, CallerKind::Client).unwrap_err();
    assert!(
        plain_server.to_string().contains("this side speaks TLS"),
        "{plain_server}"
    );
}

#[test]
fn a_missing_or_mismatched_file_is_named() {
    let dir = certificates();
    let error = || {
        htr_paxos::start(alone(|c| c.tls(dir.path())))
            .unwrap_err()
            .to_string()
    };
    fs::copy(
        dir.path().join("client.key"),
        dir.path().join("replica-1.key"),
    )
    .unwrap();
    assert!(
        error().contains("replica-1.key: cannot be used with its certificate"),
        "{}",
        error()
    );
    fs::write(dir.path().join("replica-1.pem"), "nonsense").unwrap();
    assert!(
        error().contains("replica-1.pem: it holds no certificate"),
        "{}",
        error()
    );
    fs::remove_file(dir.path().join("ca.pem")).unwrap();
    assert!(error().contains("ca.pem: cannot read"), "{}", error());
}

#[test]
fn a_later_replica_gets_a_certificate_of_the_same_authority() {
    let dir = tempfile::tempdir().unwrap();
    write_certificates(&dir, [TWO], SystemTime::now() + HOUR).unwrap();
    write_replica_certificate(&dir, ONE, SystemTime::now() + HOUR).unwrap();
    assert!(connect(&server(&dir), &dir, CallerKind::Client, CallerKind::Client).is_ok());
}

#[test]
fn keys_are_private_and_never_overwritten() {
    let dir = certificates();
    let authority = fs::read(dir.path().join("ca.key")).unwrap();
    let error = write_certificates(&dir, [ReplicaId(3)], SystemTime::now() + HOUR).unwrap_err();
    assert!(error.to_string().contains("exists already"), "{error}");
    assert_eq!(fs::read(dir.path().join("ca.key")).unwrap(), authority);
    assert!(!dir.path().join("replica-3.key").exists());
    #[cfg(unix)]
    for stem in ["ca", "replica-1", "replica-2", "client", "admin"] {
        use std::os::unix::fs::MetadataExt;
        assert_eq!(
            dir.path()
                .join(format!("{stem}.key"))
                .metadata()
                .unwrap()
                .mode()
                & 0o777,
            0o600
        );
    }
}

#[test]
fn a_certificate_that_expires_within_thirty_days_is_a_problem() {
    for (days, expected) in [(29, 1), (31, 0)] {
        let dir = tempfile::tempdir().unwrap();
        write_certificates(&dir, [ONE], SystemTime::now() + 24 * HOUR * days).unwrap();
        let config = alone(|cluster| cluster.tls(dir.path()));
        let (node, _events) = htr_paxos::start(config).unwrap();
        let problems = || node.control().problems().into_iter();
        let expiring = || problems().filter(|it| it.message.contains("expires in 29.0 days"));
        wait_for("a report", || {
            node.control().status().leader.is_some() && problems().count() == expected
        });
        assert_eq!(expiring().count(), expected);
    }
}
