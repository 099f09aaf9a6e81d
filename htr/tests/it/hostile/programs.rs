//! What changing programs bring: catalogues, switches, shapes and local files, with ordered maps,
//! indexes, timers and subscriptions as their data.

use std::collections::VecDeque;
use std::sync::{Arc, LazyLock, mpsc};
use std::time::Duration;

use htr::sans_io::{self, Action, ClientLogic, LocalFile, Submission};
use htr::{Failure, Mode, Options, ReplicaId};
use htr_tob::Time;

use super::Door;
use super::input::{join, sealed_backup, split};
use crate::lab::{Folder, Log, Site, sealed_local_file};
use crate::library::{self, First, Lend, Library, Second, Shelve, Third, Year, Years};

/// Calls a check with the program that the input's first byte picks.
macro_rules! with_program {
    ($check:ident) => {
        |input| match input.split_first() {
            Some((1, rest)) => $check::<First>(rest),
            Some((2, rest)) => $check::<Second>(rest),
            Some((3, rest)) => $check::<Third>(rest),
            _ => false,
        }
    };
}

pub const DOORS: &[Door] = &[
    Door {
        name: "history",
        seeds: || STORY.histories.clone(),
        check: with_program!(check_history),
    },
    Door {
        name: "snapshot",
        seeds: || STORY.snapshots.clone(),
        check: with_program!(check_snapshot),
    },
    Door {
        name: "local files",
        seeds: || STORY.files.clone(),
        check: with_program!(check_files),
    },
    Door {
        name: "dump",
        seeds: || STORY.backups.clone(),
        check: check_dump,
    },
    Door {
        name: "subscriber's calls",
        seeds: || vec![STORY.calls.clone()],
        check: check_calls,
    },
    Door {
        name: "subscriber's replies",
        seeds: || vec![STORY.replies.clone()],
        check: |input| {
            let mut replies = split(input).into_iter();
            subscribe(|_| replies.next().map(<[u8]>::to_vec)) == 1
        },
    },
];

const FILES: [LocalFile; 2] = [LocalFile::Catalogue, LocalFile::Progress];
/// A backup ends with its length and its checksum.
const TRAILER_BYTES: usize = 12;

/// A cluster runs each program in turn. Each entry of the first three lists begins with its number.
#[derive(Default)]
struct Story {
    histories: Vec<Vec<u8>>,
    snapshots: Vec<Vec<u8>>,
    files: Vec<Vec<u8>>,
    backups: Vec<Vec<u8>>,
    calls: Vec<u8>,
    replies: Vec<u8>,
}

static STORY: LazyLock<Story> = LazyLock::new(|| {
    let (mut story, log, folder) = (Story::default(), log_of_one(), Folder::default());
    let first = story.run::<First, First>(1, &log, &folder);
    let (connection, mut calls, mut replies) =
        (sans_io::connection(&first.replica), vec![], vec![]);
    let results = subscribe(|call| {
        let (sender, receiver) = mpsc::channel();
        connection.call(call, move |reply| _ = sender.send(reply));
        first.settle();
        calls.push(call.to_vec());
        let reply = receiver.try_recv().ok()?;
        replies.push(reply.clone());
        Some(reply)
    });
    assert_eq!(results, 1);
    (story.calls, story.replies) = (join(&calls), join(&replies));
    story.run::<First, Second>(2, &log, &folder);
    story.run::<Second, Third>(3, &log, &folder);
    story
});

impl Story {
    fn run<Old: Year, Y: Year>(
        &mut self,
        program: u8,
        log: &Arc<Log>,
        folder: &Folder,
    ) -> Site<Library<Y>> {
        // Two more members take part in the switch. The old one hands its state over.
        let removed = std::mem::take(&mut *log.removed.lock());
        let old = Site::new(log, 2, library::builder::<Old>(Mode::Du));
        let other = Site::new(log, 1, library::builder::<Y>(Mode::Du));
        let site = Site::in_folder(log, 0, library::builder(Mode::Du), Some(folder)).unwrap();
        for _ in 0..4 {
            while old.deliver() | other.deliver() | site.deliver() {}
            site.wait(Duration::from_secs(1));
            other.wait(Duration::ZERO);
        }
        *log.removed.lock() = removed;
        for (mode, seconds) in [(Mode::Du, 1), (Mode::Sm, 1000)] {
            site.replica.set_oracle(crate::depot::Always(mode));
            drop(site.replica.submit(Shelve(format!("{mode:?}"), 1900)));
            drop(site.replica.submit(Lend(seconds)));
            pass(&site, 2);
        }
        assert_eq!(sans_io::problem(&site.replica), None);
        let of_program = |bytes: &[u8]| [&[program], bytes].concat();
        let messages = log.messages.lock().clone().into_iter();
        let messages = Vec::from_iter(messages.map(|(id, it)| [&[id.0 as u8], &it[..]].concat()));
        self.histories.push(of_program(&join(&messages)));
        self.snapshots.push(of_program(&site.snapshot().unwrap()));
        let contents = FILES.map(|it| {
            let (_, contents): (u32, Vec<u8>) = postcard::from_bytes(&folder.lock()[&it]).unwrap();
            contents
        });
        self.files.push(of_program(&join(&contents)));
        let backup = site.backup();
        self.backups
            .push(backup[..backup.len() - TRAILER_BYTES].to_vec());
        site
    }
}

fn log_of_one() -> Arc<Log> {
    let log = Arc::<Log>::default();
    log.removed.lock().extend([1, 2]);
    log
}

fn pass<Y: Year>(site: &Site<Library<Y>>, seconds: u32) {
    for _ in 0..seconds {
        site.settle();
        site.wait(Duration::from_secs(1));
    }
    site.settle();
}

/// Each piece is a sender and its message.
fn log_with(history: &[u8]) -> Arc<Log> {
    let (log, pieces) = (log_of_one(), split(history));
    let messages = pieces.into_iter().filter_map(<[u8]>::split_first);
    let messages = messages.map(|(sender, it)| (ReplicaId((sender % 3).into()), it.to_vec()));
    log.messages.lock().extend(messages);
    log
}

/// Gives a replica work, and then a snapshot of its own. True if it serves.
fn check_usable<Y: Year>(site: &Site<Library<Y>>) -> bool {
    pass(site, 2);
    let pending = site.replica.submit(Shelve("late".into(), 2000));
    pass(site, 2);
    let failure = site.replica.failure();
    assert!(
        !matches!(failure, Some(Failure::Panicked(_))),
        "{failure:?}"
    );
    if let Some(snapshot) = site.snapshot() {
        let before = library::contents(&site.replica);
        site.install(&snapshot);
        match site.replica.failure() {
            None => assert_eq!(library::contents(&site.replica), before),
            // A forged descriptor can write the map without its index, and a restore says so.
            Some(it) => assert!(it.to_string().contains("`by title`"), "{it}"),
        }
    }
    pending.is_finished() && pending.wait().is_ok()
}

fn check_history<Y: Year>(history: &[u8]) -> bool {
    let builder = library::builder::<Y>(Mode::Du);
    check_usable(&Site::new(&log_with(history), 0, builder))
}

fn check_snapshot<Y: Year>(snapshot: &[u8]) -> bool {
    let site = Site::new(&log_of_one(), 0, library::builder::<Y>(Mode::Sm));
    site.install(snapshot);
    check_usable(&site)
}

fn check_files<Y: Year>(input: &[u8]) -> bool {
    let folder = Folder::default();
    for (file, contents) in FILES.into_iter().zip(split(input)) {
        folder.lock().insert(file, sealed_local_file(contents));
    }
    let program = size_of::<Y>().ilog2() as usize;
    let log = log_with(&STORY.histories[program - 1][1..]);
    let site = Site::in_folder(&log, 0, library::builder::<Y>(Mode::Sm), Some(&folder));
    site.is_ok_and(|site| check_usable(&site))
}

fn check_dump(input: &[u8]) -> bool {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, sealed_backup(input)).unwrap();
    htr::admin::dump(file.path(), None, Vec::new()).is_ok()
}

/// A client of the second program subscribes. Gives the number of results that it got.
fn subscribe(mut answer: impl FnMut(&[u8]) -> Option<Vec<u8>>) -> usize {
    let (mut logic, mut calls) = (ClientLogic::new(), VecDeque::new());
    let query = Submission::new::<Library<Second>, _, _>(Years, Options::new());
    let id = logic.subscribe(Time::ZERO, query.unwrap());
    for _ in 0..100 {
        while let Some(action) = logic.poll_action() {
            match action {
                Action::Connect => logic.handle_connected(Time::ZERO),
                Action::Send(id, call) => calls.push_back((id, call)),
                Action::Finish(..) => unreachable!("it has made no request"),
            }
        }
        let Some((id, call)) = calls.pop_front() else {
            break;
        };
        if let Some(reply) = answer(&call) {
            logic.handle_reply(Time::ZERO, id, &reply);
        }
    }
    logic.unsubscribe(id);
    let changes = Vec::from_iter(std::iter::from_fn(|| logic.poll_change()));
    let ends = changes.iter().filter(|(_, _, it)| it.is_err()).count();
    assert!(
        ends == 1 && changes.last().unwrap().2.is_err(),
        "it ends once"
    );
    changes.len() - 1
}

/// No call stops a replica, and none leaves a subscription behind its connection.
fn check_calls(input: &[u8]) -> bool {
    let site = Site::new(&log_of_one(), 0, library::builder::<First>(Mode::Sm));
    let connection = sans_io::connection(&site.replica);
    for call in split(input) {
        connection.call(call, drop);
        drop(site.replica.submit(Shelve("any".into(), 1)));
        site.settle();
    }
    let has_subscribed = site.replica.stats().subscriptions == 1;
    drop(connection);
    assert!(check_usable(&site));
    assert_eq!(site.replica.stats().subscriptions, 0);
    has_subscribed
}
