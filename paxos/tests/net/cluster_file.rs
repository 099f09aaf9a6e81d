//! Reading and checking cluster files. Nothing here opens a socket.

use std::fs;

use htr_paxos::config::{ClusterError, FileError};
use htr_paxos::{Cluster, Member, ReplicaId};

const CLEAN: &str = r#"name = "démo"

[[replica]]
id = 0
address = "127.0.0.1:7001"

[[replica]]
id = 2
address = "localhost:7002"

[[replica]]
id = 3
address = "[::1]:7003"
"#;

fn load(bytes: impl AsRef<[u8]>) -> Result<Cluster, FileError> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("cluster.toml");
    fs::write(&path, bytes).unwrap();
    Cluster::load(path)
}

#[track_caller]
fn assert_refused(from: &str, to: &str, key: &str, cause: &str) {
    let text = load(CLEAN.replacen(from, to, 1)).unwrap_err().to_string();
    for part in ["cluster.toml", key, cause] {
        assert!(text.contains(part), "{part:?} is missing from: {text}");
    }
}

#[test]
fn the_clean_file_lists_its_members() {
    let members = [
        (0, "127.0.0.1:7001"),
        (2, "localhost:7002"),
        (3, "[::1]:7003"),
    ];
    let members = members.map(|(id, address)| Member::new(ReplicaId(id), address));
    assert_eq!(load(CLEAN).unwrap(), Cluster::new("démo", members).unwrap());
}

#[test]
fn a_byte_order_mark_crlf_and_utf16_give_the_same_cluster() {
    let clean = load(CLEAN).unwrap();
    for mark in ["", "\u{feff}"] {
        for newline in ["\n", "\r\n"] {
            let text = mark.to_owned() + &CLEAN.replace('\n', newline);
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.into_bytes(), little, big] {
                assert_eq!(load(bytes).unwrap(), clean);
            }
        }
    }
}

#[test]
fn an_unknown_key_is_named() {
    assert_refused("name", "colour = 1\nname", "colour", "unknown field");
    assert_refused(
        "id = 2",
        "id = 2\nport = 1",
        ":9: replica[1].port",
        "unknown field",
    );
    assert_refused(
        "[[replica]]",
        "[tls]\nfolder = 'x'\n[[replica]]",
        "tls.folder",
        "unknown field",
    );
}

#[test]
fn a_missing_repeated_or_mistyped_key_is_named() {
    assert_refused("name = \"démo\"", "", "name", "missing field");
    assert_refused("id = 2", "", "replica[1]", "missing field `id`");
    assert_refused("id = 2", "id = 2\nid = 4", "id = 4", "duplicate key");
    assert_refused("id = 2", "id = -2", "replica[1].id", "-2");
    assert_refused("id = 2", "id = \"two\"", "replica[1].id", "invalid type");
    assert_refused("démo", "", "name", "1 to 255 bytes");
    assert!(
        load("name = 'empty'")
            .unwrap_err()
            .to_string()
            .contains("at least one replica")
    );
}

#[test]
fn a_duplicate_id_or_address_is_named() {
    assert_refused("id = 3", "id = 0", "replica[2].id", "duplicate id 0");
    for spelling in [
        "127.0.0.1:7001",
        "[::ffff:127.0.0.1]:7001",
        "LocalHost.:7002",
    ] {
        assert_refused(
            "[::1]:7003",
            spelling,
            "replica[2].address",
            "duplicate address",
        );
    }
}

#[test]
fn more_replicas_than_the_protocol_takes_are_refused() {
    let table = |id| format!("[[replica]]\nid = {id}\naddress = 'localhost:{id}'\n");
    let file = |count| {
        format!(
            "name = 'big'\n{}",
            (1..=count).map(table).collect::<String>()
        )
    };
    assert!(load(file(64)).is_ok());
    let text = load(file(65)).unwrap_err().to_string();
    assert!(text.contains("replica: a cluster has at most 64"), "{text}");
}

#[test]
fn a_malformed_address_is_explained() {
    for (address, cause) in [
        ("localhost", "no port"),
        ("[::1]", "no port"),
        ("localhost:0", "1 to 65535"),
        ("localhost:70000", "1 to 65535"),
        ("::1:7002", "brackets"),
        ("http://localhost:7002", "host:port"),
        (":7002", "neither a name nor an IP address"),
        ("127.0.0.300:7002", "neither a name nor an IP address"),
        ("local host:7002", "neither a name nor an IP address"),
        ("0.0.0.0:7002", "wildcard"),
    ] {
        assert_refused("localhost:7002", address, "replica[1].address", cause);
    }
}

#[test]
fn what_is_not_a_text_file_is_refused() {
    assert!(
        load(b"name = \"\xff\"")
            .unwrap_err()
            .to_string()
            .contains("not valid UTF-8")
    );
    assert!(
        load(b"\xff\xfen\0a")
            .unwrap_err()
            .to_string()
            .contains("not valid UTF-16")
    );
    assert!(
        load(vec![b'#'; 17 << 20])
            .unwrap_err()
            .to_string()
            .contains("larger than")
    );
    let dir = tempfile::tempdir().unwrap();
    for path in [dir.path().to_owned(), dir.path().join("absent.toml")] {
        assert_eq!(Cluster::load(&path).unwrap_err().path(), path);
    }
}

#[test]
fn an_address_beyond_loopback_needs_tls_or_consent() {
    for address in [
        "192.0.2.1:7002",
        "[2001:db8::1]:7002",
        "[::ffff:192.0.2.1]:7002",
    ] {
        assert_refused(
            "localhost:7002",
            address,
            "replica[1].address",
            "insecure = true",
        );
        let text = CLEAN.replace("localhost:7002", address);
        assert!(load(format!("insecure = true\n{text}")).is_ok());
        assert!(load(format!("{text}\n[tls]\ndir = 'certs'")).is_ok());

        let member = Member::new(ReplicaId(9), address);
        let refusal = load(CLEAN).unwrap().check_member(&member);
        assert!(matches!(
            refusal,
            Err(ClusterError::Unprotected {
                id: ReplicaId(9),
                ..
            })
        ));
        assert!(
            Cluster::new("in code", [member])
                .unwrap()
                .check_protection()
                .is_err()
        );
    }
}

#[test]
fn the_certificates_are_found_beside_the_file() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("cluster.toml");
    fs::write(&path, format!("{CLEAN}\n[tls]\ndir = 'certs'")).unwrap();
    assert_eq!(
        Cluster::load(path).unwrap().tls_dir().unwrap(),
        dir.path().join("certs")
    );
}

#[test]
fn a_written_file_reads_back() {
    let members = [
        Member::new(ReplicaId(1), "a:1"),
        Member::learner(ReplicaId(2), "b:1"),
    ];
    let plain = Cluster::new("quo\"tes", members).unwrap();
    for cluster in [
        plain.clone(),
        plain.insecure(true).tls(std::env::temp_dir()),
    ] {
        assert_eq!(load(cluster.to_toml().unwrap()).unwrap(), cluster);
    }
}
