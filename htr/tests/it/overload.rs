//! A client meets replicas that are full of suspended requests.

use std::sync::Arc;
use std::time::Duration;

use htr::sans_io::{self, Action, ClientLogic, Connection, Submission};
use htr::{Cause, Error, Limits, Mode, Options};
use htr_tob::Time;
use parking_lot::Mutex;

use crate::lab::{Site, trio};
use crate::shop::{self, Add, Serve, Shop};

/// A client whose round trip takes a virtual millisecond.
#[derive(Default)]
struct Caller {
    logic: ClientLogic,
    line: Option<Connection<Shop>>,
    connects: usize,
    now: Time,
}

impl Caller {
    fn submit(&mut self) {
        let add = Submission::new(Add(0, 1), Options::new()).unwrap();
        self.logic.submit(self.now, add);
    }

    fn finish(&mut self, sites: &[Site<Shop>], settles: bool) -> Result<(), Error> {
        let replies = Arc::new(Mutex::new(Vec::new()));
        for _ in 0..12_000 {
            self.now = self.now + Duration::from_millis(1);
            self.logic.handle_timeout(self.now);
            while let Some(action) = self.logic.poll_action() {
                match action {
                    Action::Connect => {
                        self.line = Some(sans_io::connection(&sites[self.connects % 3].replica));
                        self.connects += 1;
                        self.logic.handle_connected(self.now);
                    }
                    Action::Send(id, call) => {
                        let replies = Arc::clone(&replies);
                        let respond = move |reply| replies.lock().push((id, reply));
                        self.line.as_ref().unwrap().call(&call, respond);
                    }
                    Action::Finish(_, answer) => return answer.map(drop).map_err(|it| *it),
                }
            }
            if settles {
                sites.iter().for_each(Site::settle);
            }
            for (id, reply) in std::mem::take(&mut *replies.lock()) {
                self.logic.handle_reply(self.now, id, &reply);
            }
        }
        panic!(
            "unfinished past its deadline, after {} connections",
            self.connects
        );
    }
}

/// The end of an update that meets full replicas, and how often its client has connected.
fn meet(in_doubt: bool, sessions_too: bool) -> (Result<(), Error>, usize) {
    let mut limits = Limits::default();
    limits.requests_max = 2;
    let (_, sites) = trio(|_| shop::builder(Mode::Du).limits(limits.clone()));
    let mut caller = Caller::default();
    if in_doubt {
        caller.submit();
        caller.finish(&sites, true).unwrap();
    }
    let fill = |site: &Site<Shop>| {
        let waiters = [(); 2].map(|()| site.replica.submit(Serve));
        site.settle();
        waiters
    };
    let _waiters = sites.each_ref().map(fill);
    let lines = sites
        .each_ref()
        .map(|site| sans_io::connection(&site.replica));
    if sessions_too {
        // These are never run, as no site is settled again.
        let open = postcard::to_stdvec(&3_u8).unwrap();
        lines
            .iter()
            .for_each(|line| (0..2000).for_each(|_| line.call(&open, drop)));
    }
    caller.submit();
    if in_doubt {
        while caller.logic.poll_action().is_some() {}
        caller.logic.handle_closed(caller.now, "cut");
    }
    (caller.finish(&sites, !sessions_too), caller.connects)
}

#[test]
fn an_update_is_refused_at_once_although_its_session_must_be_opened_or_resumed() {
    for in_doubt in [false, true] {
        let refusal = Error::NotApplied(Cause::Overloaded { requests_max: 2 });
        assert_eq!(
            meet(in_doubt, false),
            (Err(refusal), 1 + usize::from(in_doubt))
        );
    }
}

#[test]
fn with_no_room_even_for_sessions_a_client_backs_off_and_keeps_its_deadline() {
    for in_doubt in [false, true] {
        let (end, connects) = meet(in_doubt, true);
        assert_eq!(matches!(end.unwrap_err(), Error::Unknown(_)), in_doubt);
        assert!(connects < 100, "{connects}");
    }
}
