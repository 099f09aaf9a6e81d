//! One durable replica is started again with a changed program, and clients differ from it.

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::path::PathBuf;

use htr::admin::{self, Admin};
use htr::{
    Cause, Client, Cluster, Config, Error, Failure, Member, Mode, Never, Replica, ReplicaId,
    Service, StartError, Tx, TxResult, Update, Value, Var,
};
use serde::{Deserialize, Serialize};

use crate::bank::{Balance, v1, v2, v3};
use crate::shop::{Always, MODES, PATIENCE, crash, eventually, patient};

struct Machine {
    folder: tempfile::TempDir,
    listener: TcpListener,
    cluster: Cluster,
}

impl Machine {
    fn new() -> Machine {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let member = Member::new(ReplicaId(1), listener.local_addr().unwrap().to_string());
        Machine {
            folder: tempfile::tempdir().unwrap(),
            listener,
            cluster: Cluster::new("bank", [member]).unwrap(),
        }
    }

    fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    fn start<S: Send + Sync + 'static>(
        &self,
        service: Service<S>,
        mode: Mode,
    ) -> Result<Replica<S>, StartError> {
        let config = Config::new(self.cluster.clone(), ReplicaId(1)).data_dir(self.data());
        let config = config.listener(self.listener.try_clone().unwrap());
        let replica = Replica::builder(service)
            .oracle(Always(mode))
            .start(config)?;
        Ok(replica.with(patient()))
    }

    /// Runs version 1, with a deposit of 5 in account 1 that is in no snapshot.
    fn with_deposit(mode: Mode) -> (Machine, Replica<v1::Bank>) {
        let machine = Machine::new();
        let replica = machine.start(v1::service(), mode).unwrap();
        eventually("the first snapshot", || replica.status().snapshot.is_some());
        assert_eq!(
            replica.execute(v1::Deposit {
                account: 1,
                cents: 5
            }),
            Ok(5)
        );
        (machine, replica)
    }

    fn client<S>(&self) -> Client<S> {
        let address = self.cluster.members()[0].address.clone();
        Client::connect([address]).unwrap().with(patient())
    }

    fn admin(&self) -> Admin {
        Admin::new(self.cluster.clone()).timeout(PATIENCE)
    }

    fn files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let paths = std::fs::read_dir(self.data())
            .unwrap()
            .map(|it| it.unwrap().path());
        paths
            .map(|it| (it.clone(), std::fs::read(it).unwrap()))
            .collect()
    }
}

#[test]
fn everyday_changes_need_no_code_even_after_a_crash() {
    for mode in MODES {
        let (machine, old) = Machine::with_deposit(mode);
        crash(old);
        let new = machine.start(v2::service(), mode).unwrap();
        assert_eq!(new.execute(v2::SetFee(1)), Ok(()));
        let deposit = v2::Deposit {
            account: 1,
            cents: 1 << 40,
            memo: "x".into(),
        };
        assert_eq!(new.execute(deposit), Ok((1 << 40) + 4));
        crash(new);
        let again = machine.start(v2::service(), mode).unwrap();
        assert_eq!(again.execute(Balance(1)), Ok((1 << 40) + 4));
    }
}

#[test]
fn a_migration_follows_a_clean_stop_and_a_crash_that_left_only_values() {
    for (mode, stop) in [(Mode::Sm, drop as fn(_)), (Mode::Du, crash)] {
        let (machine, old) = Machine::with_deposit(mode);
        stop(old);
        for cents in [6, 7] {
            let new = machine.start(v3::service(), mode).unwrap();
            assert_eq!(
                new.execute(v3::Deposit {
                    account: 1,
                    cents: 1
                }),
                Ok(cents)
            );
            crash(new);
        }
        let refused = machine.start(v1::service(), mode).unwrap_err();
        assert!(matches!(refused, StartError::Incompatible(_)), "{refused}");
    }
}

#[test]
fn a_client_keeps_its_session_through_a_migration() {
    let machine = Machine::new();
    let old = machine.start(v1::service(), Mode::Sm).unwrap();
    let client = machine.client::<v1::Bank>();
    let deposit = v1::Deposit {
        account: 1,
        cents: 5,
    };
    assert_eq!(client.execute(deposit), Ok(5));
    old.shutdown();
    let new = machine.start(v3::service(), Mode::Sm).unwrap();
    assert_eq!(
        new.execute(v3::Deposit {
            account: 1,
            cents: 1
        }),
        Ok(6)
    );
    assert_eq!(new.stats().sessions, 1);
}

#[test]
fn old_requests_in_the_log_stop_a_migration_until_the_old_program_has_stopped_cleanly() {
    let (machine, old) = Machine::with_deposit(Mode::Sm);
    crash(old);
    let new = machine.start(v3::service(), Mode::Sm).unwrap();
    let refusal = new.execute(Balance(1)).unwrap_err().to_string();
    assert!(
        refusal.contains("`deposit`") && refusal.contains("Nothing is lost"),
        "{refusal}"
    );
    drop(new);
    machine
        .start(v1::service(), Mode::Sm)
        .unwrap()
        .sync()
        .unwrap();
    assert_eq!(
        machine
            .start(v3::service(), Mode::Sm)
            .unwrap()
            .execute(Balance(1)),
        Ok(5)
    );
}

#[test]
fn a_changed_rule_is_blamed_even_for_the_last_commit_before_a_crash() {
    let (machine, old) = Machine::with_deposit(Mode::Sm);
    crash(old);
    for _ in 0..2 {
        let changed = machine.start(v1::with(0, 1), Mode::Sm).unwrap();
        assert!(changed.sync().is_err());
        assert!(matches!(
            changed.failure(),
            Some(Failure::ProgramChanged { .. })
        ));
    }
    assert_eq!(
        machine
            .start(v1::service(), Mode::Sm)
            .unwrap()
            .execute(Balance(1)),
        Ok(5)
    );
}

#[test]
fn a_type_that_cannot_be_read_is_refused_before_any_file_is_touched() {
    #[derive(Serialize, Deserialize)]
    struct Limit<T> {
        daily: T,
    }
    fn service<T: Value>(daily: T) -> Service<Var<Limit<T>>> {
        Service::new(|schema| schema.var("limit", Limit { daily }))
    }
    let machine = Machine::new();
    machine
        .start(service(-1_i64), Mode::Du)
        .unwrap()
        .sync()
        .unwrap();
    let before = machine.files();
    let refusal = machine
        .start(service(1_u64), Mode::Du)
        .unwrap_err()
        .to_string();
    for word in ["`limit`", "daily", "i64", "u64", "schema.migrate"] {
        assert!(refusal.contains(word), "{refusal}");
    }
    assert!(machine.files() == before);
}

/// `deposit` as a program with other ideas of its types has it.
#[derive(Serialize, Deserialize)]
#[serde(bound = "A: Value")]
struct Odd<A, O> {
    account: u32,
    cents: A,
    #[serde(skip)]
    output: std::marker::PhantomData<O>,
}

fn odd<A, O>(cents: A) -> Odd<A, O> {
    let (account, output) = (1, Default::default());
    Odd {
        account,
        cents,
        output,
    }
}

impl<A: Value, O: Value> Update<()> for Odd<A, O> {
    const NAME: &str = "deposit";
    type Output = O;
    type Error = Never;

    fn run(&self, _: &(), _: &mut Tx) -> TxResult<O> {
        unreachable!("only its types are used")
    }
}

#[test]
fn arguments_that_cannot_be_read_are_refused_at_start_by_their_field() {
    let machine = Machine::new();
    let old = Service::new(|_| ()).update::<Odd<i32, i32>>();
    machine.start(old, Mode::Du).unwrap().sync().unwrap();
    let new = Service::new(|_| ()).update::<Odd<u32, i32>>();
    let refusal = machine.start(new, Mode::Du).unwrap_err().to_string();
    for word in ["`deposit`", "cents", "i32", "u32", "VERSION: u32 = 2"] {
        assert!(refusal.contains(word), "{refusal}");
    }
}

#[test]
fn a_client_of_other_types_is_read_by_name_or_refused_before_anything_runs() {
    for mode in MODES {
        let machine = Machine::new();
        let replica = machine.start(v2::service(), mode).unwrap();
        let old = machine.client::<v1::Bank>();
        assert_eq!(
            old.execute(v1::Deposit {
                account: 1,
                cents: -5
            }),
            Ok(-5)
        );
        assert_eq!(old.execute(Balance(1)), Ok(-5));

        let client = machine.client::<()>();
        let refusals = [
            client.execute(odd::<u64, i64>(1)).unwrap_err(),
            client.execute(odd::<i64, String>(1)).unwrap_err(),
        ];
        for (refusal, word) in refusals.iter().zip(["cents", "result"]) {
            let is_named =
                matches!(refusal, Error::NotApplied(Cause::Encoding(it)) if it.contains(word));
            assert!(is_named, "{refusal}");
        }
        assert_eq!(client.execute(odd::<i8, i128>(1)), Ok(-4));
        assert_eq!(replica.clock().0, 2);
    }
}

#[test]
fn an_operator_sees_the_schema_takes_a_snapshot_and_dumps_a_backup() {
    let (machine, replica) = Machine::with_deposit(Mode::Sm);
    let schema = machine.admin().schema().unwrap();
    let accounts = &schema.collections[0];
    assert_eq!(
        (&*accounts.name, accounts.key.as_deref()),
        ("accounts", Some("u32"))
    );
    assert!(accounts.value.contains("cents: i32"), "{schema}");
    let names = Vec::from_iter(schema.transactions.iter().map(|it| &*it.name));
    assert_eq!(names, ["balance", "deposit", "poison"]);

    let backup = machine.folder.path().join("backup");
    machine.admin().backup(&backup).unwrap();
    let mut json = Vec::new();
    admin::dump(&backup, Some("accounts"), &mut json).unwrap();
    let line = r#"{"collection":"accounts","key":1,"value":{"cents":5,"name":"no. 1"}}"#;
    assert_eq!(String::from_utf8(json).unwrap().trim(), line);
    assert!(admin::dump(&backup, Some("nothing"), Vec::new()).is_err());

    // With the request in a snapshot, even a crash leaves nothing that needs the old code.
    let written = machine.admin().snapshot().unwrap()[0].1;
    eventually("the log knows", || {
        replica.status().snapshot >= Some(written)
    });
    crash(replica);
    assert_eq!(
        machine
            .start(v3::service(), Mode::Sm)
            .unwrap()
            .execute(Balance(1)),
        Ok(5)
    );

    // The backup carries its catalogue into a new cluster, where it is checked and migrated.
    let restored = Machine::new();
    admin::restore(&backup, &restored.cluster, ReplicaId(1), restored.data()).unwrap();
    assert!(restored.start(Service::new(|_| ()), Mode::Du).is_err());
    assert_eq!(
        restored
            .start(v3::service(), Mode::Du)
            .unwrap()
            .execute(Balance(1)),
        Ok(5)
    );
}
