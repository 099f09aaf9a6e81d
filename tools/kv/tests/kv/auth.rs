//! `AUTH`, with a password from a file.

use crate::client::encode;
use crate::harness::Cluster;

fn start() -> Cluster {
    let mut cluster = Cluster::plan(1, &[]);
    std::fs::write(cluster.path("password"), "\u{feff}sesame\r\n").unwrap();
    let mut command = cluster.command(0);
    command.arg("--password-file").arg(cluster.path("password"));
    cluster.spawn_as(0, command);
    let mut client = cluster.client(0);
    client.expect("AUTH sesame => +OK");
    assert_eq!(client.insist("SET a 1"), "+OK\r\n");
    cluster
}

#[test]
fn nothing_runs_before_the_password() {
    let cluster = start();
    let script = "GET a; DEL a; INFO; MULTI; WATCH a; BLPOP l 0 => NO|NO|NO|NO|NO|NO
        AUTH sesam; AUTH sesame!; AUTH root sesame; HELLO 3 AUTH default x => BAD|BAD|BAD|BAD
        PING; AUTH default sesame; GET a; GET b => NO|+OK|$1|1|$-1
        AUTH x; GET a => BAD|$1|1";
    let wrong = "-WRONGPASS invalid username-password pair or user is disabled.";
    let script = script.replace("NO", "-NOAUTH Authentication required.");
    cluster.client(0).expect(&script.replace("BAD", wrong));

    let mut client = cluster.client(0);
    assert!(client.call("HELLO 3").starts_with("-NOAUTH HELLO must be"));
    let greeting = client.call("HELLO 3 AUTH default sesame SETNAME me");
    assert!(greeting.starts_with("%7"), "{greeting}");
    client.expect("GET b; CLIENT GETNAME => _|$2|me");
    assert!(!cluster.log(0).contains("sesame"));
}

#[test]
fn a_long_command_needs_the_password_first() {
    let cluster = start();
    let long = encode(["SET", "a", &"v".repeat(1 << 20)]);
    let mut stranger = cluster.client(0);
    stranger.write(&long[..20_000]);
    assert!(stranger.rest().starts_with("-NOAUTH"));
    let mut client = cluster.client(0);
    client.write([encode(["AUTH", "sesame"]), long].concat());
    assert_eq!(client.receive() + &client.receive(), "+OK\r\n+OK\r\n");
}
