//! A bank on the store alone: tellers run transfers on their own threads, one thread certifies them
//! in the order that they arrive, and an auditor sums the accounts without stopping anybody.
//!
//! `cargo run -p htr-stm-core --example tellers`

use std::error::Error;
use std::sync::mpsc::{self, Sender};
use std::thread;

use htr_stm_core::{Array, Conflict, RunId, Schema, Scratch, Store, Tx};

const ACCOUNTS: usize = 10;
const OPENING_BALANCE: i64 = 100;
const TELLERS: usize = 3;
const TRANSFERS: usize = 1000;

type Failure = Box<dyn Error + Send + Sync>;
/// A descriptor, and where to say whether it committed.
type Request = (Vec<u8>, Sender<bool>);

fn transfer(accounts: Array<i64>, tx: &mut Tx<'_>, from: usize, to: usize) -> Result<(), Conflict> {
    let amount = accounts.get(tx, from)? / 2;
    accounts.update(tx, from, |balance| balance - amount)?;
    accounts.update(tx, to, |balance| balance + amount)
}

fn teller(
    id: usize,
    accounts: Array<i64>,
    store: &Store,
    requests: &Sender<Request>,
) -> Result<(), Failure> {
    let (mut scratch, (reply, replies)) = (Scratch::default(), mpsc::channel());
    let mut done = 0;
    for run in (id as u128) << 64.. {
        let mut tx = store.begin(&mut scratch, RunId(run));
        if transfer(
            accounts,
            &mut tx,
            done % ACCOUNTS,
            (done * 3 + id) % ACCOUNTS,
        )
        .is_ok()
        {
            let mut descriptor = Vec::new();
            tx.encode(&mut descriptor)?;
            drop(tx);
            requests.send((descriptor, reply.clone()))?;
            done += usize::from(replies.recv()?);
        }
        if done == TRANSFERS {
            break;
        }
    }
    Ok(())
}

fn main() -> Result<(), Failure> {
    let mut schema = Schema::new();
    let accounts = schema.array("accounts", ACCOUNTS, |_| OPENING_BALANCE);
    let mut writer = schema.build()?;
    let store = writer.store();

    let (requests, arrivals) = mpsc::channel::<Request>();
    let tellers: Vec<_> = std::iter::repeat_n((store.clone(), requests), TELLERS)
        .enumerate()
        .map(|(id, (store, requests))| {
            thread::spawn(move || teller(id, accounts, &store, &requests))
        })
        .collect();
    let certifier = thread::spawn(move || -> Result<usize, Failure> {
        let mut aborts = 0;
        for (descriptor, reply) in arrivals {
            let committed = writer
                .certify(&descriptor)?
                .ok()
                .map(|run| run.apply())
                .transpose()?;
            aborts += usize::from(committed.is_none());
            reply.send(committed.is_some())?;
        }
        Ok(aborts)
    });

    let mut audits = 0;
    while !certifier.is_finished() {
        let total: i64 = accounts.iter(&store.view()).sum();
        assert_eq!(total, ACCOUNTS as i64 * OPENING_BALANCE);
        audits += 1;
        thread::yield_now();
    }
    for teller in tellers {
        teller.join().expect("a teller panicked")?;
    }
    let aborts = certifier.join().expect("the certifier panicked")?;
    println!(
        "{} transfers, {aborts} aborted runs, {audits} audits that balanced",
        store.clock()
    );
    Ok(())
}
