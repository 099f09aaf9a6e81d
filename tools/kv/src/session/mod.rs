//! What a connection's requests mean: the command table, `AUTH`, `MULTI` and `WATCH`.

mod handshake;
mod introspection;
mod parse;
mod password;
mod watches;

use std::ops::AddAssign;
use std::time::Duration;

use bytes::Bytes;

use crate::limits::REQUEST_BYTES_MAX;
use crate::resp::{Protocol, Request, reply};
use crate::store::{Command, KeyHash, Lookup, Mark, Step, Take};
use handshake::Handshake;
pub use introspection::ServerInfo;
use parse::{Parsed, Spec};
pub use password::Password;
use watches::Watches;

/// What one request asks of its connection.
#[derive(Debug)]
pub enum Job {
    Reply(Bytes),
    Run(Step),
    /// A blocking command, with how long it may wait.
    Block(Take, Duration),
    /// Mark these keys. No further request may be interpreted until that has succeeded or failed.
    Watch(Vec<KeyHash>),
    /// Send this reply, and close.
    Close(Bytes),
}

impl Job {
    pub fn may_write(&self) -> bool {
        match self {
            Job::Reply(_) | Job::Close(_) => false,
            Job::Run(step) => step.may_write(),
            Job::Block(..) | Job::Watch(_) => true,
        }
    }
}

/// The size of one or more commands.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    /// As they were sent, which is more than they take in a transaction.
    pub len_bytes: usize,
    /// About what they hold in memory.
    pub held_bytes: usize,
}

impl Cost {
    fn new(len_bytes: usize, arguments: usize) -> Cost {
        Cost {
            len_bytes,
            held_bytes: len_bytes + arguments * size_of::<Bytes>() + size_of::<Job>(),
        }
    }
}

impl AddAssign for Cost {
    fn add_assign(&mut self, other: Cost) {
        self.len_bytes += other.len_bytes;
        self.held_bytes += other.held_bytes;
    }
}

pub struct Session {
    handshake: Handshake,
    multi: Multi,
    watches: Watches,
}

enum Multi {
    None,
    Open(Vec<Command>, Cost),
    /// A command was refused, so `EXEC` will run nothing.
    Aborted,
}

impl Session {
    pub fn new(id: u64, password: Option<Password>) -> Session {
        Session {
            handshake: Handshake::new(id, password),
            multi: Multi::None,
            watches: Watches::default(),
        }
    }

    /// The memory that an open `MULTI`, the watched keys and the connection's name hold.
    pub fn held_bytes(&self) -> usize {
        let queued_bytes = match &self.multi {
            Multi::Open(_, cost) => cost.held_bytes,
            Multi::None | Multi::Aborted => 0,
        };
        queued_bytes + self.watches.held_bytes() + self.handshake.held_bytes()
    }

    /// That of the reply to the latest request.
    pub fn protocol(&self) -> Protocol {
        self.handshake.protocol
    }

    pub fn is_authenticated(&self) -> bool {
        self.handshake.is_authenticated
    }

    /// Takes the result of a [`Job::Watch`].
    pub fn confirm_watch(&mut self, marks: Vec<Mark>) {
        self.watches.confirm(marks);
    }

    pub fn interpret(
        &mut self,
        request: Request,
        server_info: &dyn Fn() -> ServerInfo,
    ) -> (Job, Cost) {
        let (job, mut cost) = match request {
            Request::TooLarge => (self.refuse(too_large("command")), Cost::default()),
            Request::Command {
                name,
                arguments,
                len_bytes,
            } => {
                let mut cost = Cost::new(len_bytes, arguments.len());
                (self.command(&name, arguments, &mut cost, server_info), cost)
            }
        };
        if let Job::Reply(reply) = &job {
            cost = Cost::new(reply.len(), 0);
        }
        (job, cost)
    }

    fn command(
        &mut self,
        name: &[u8],
        arguments: Vec<Bytes>,
        cost: &mut Cost,
        server_info: &dyn Fn() -> ServerInfo,
    ) -> Job {
        let Some(spec) = Spec::find(name) else {
            return self.unknown(name, &arguments);
        };
        if !spec.accepts(arguments.len()) {
            return self.reject(spec, reply::wrong_arity(spec.name));
        }
        if !self.is_authenticated() && !matches!(spec.name, "auth" | "hello" | "quit") {
            return self.reject(spec, reply::error("NOAUTH Authentication required."));
        }
        let in_multi = !matches!(self.multi, Multi::None);
        let answer = |reply| Command::Read(Lookup::Reply(reply));
        let command = match spec.parse(&arguments).unwrap_or_else(Parsed::Reply) {
            Parsed::Multi => return self.begin(),
            Parsed::Exec => return self.exec(cost),
            Parsed::Discard => return self.discard(),
            Parsed::Quit => return Job::Close(reply::OK),
            Parsed::Watch if in_multi => {
                return Job::Reply(reply::error("ERR WATCH inside MULTI is not allowed"));
            }
            Parsed::Watch => match self.watches.add(&arguments) {
                Ok(keys) if keys.is_empty() => answer(reply::OK),
                Ok(keys) => return Job::Watch(keys),
                Err(error) => answer(error),
            },
            Parsed::Unwatch => {
                if !in_multi {
                    self.watches = Watches::default();
                }
                answer(reply::OK)
            }
            Parsed::Block(take, wait) if !in_multi => return Job::Block(take, wait),
            Parsed::Block(take, _) => Command::Take(take),
            // These would take effect now, and not at the `EXEC`.
            Parsed::Hello | Parsed::Client if in_multi => {
                return self.refuse(reply::error("ERR Command not allowed inside a transaction"));
            }
            Parsed::Auth => self.handshake.auth(&arguments).map_or_else(answer, answer),
            Parsed::Hello => self.handshake.hello(&arguments).map_or_else(answer, answer),
            Parsed::Client => (self.handshake.client(&arguments)).map_or_else(answer, answer),
            Parsed::Info => answer(introspection::info(&server_info(), self.protocol())),
            Parsed::Config => answer(introspection::config(&arguments, self.protocol())),
            Parsed::Reply(reply) => answer(reply),
            Parsed::Command(command) => command,
        };
        match command {
            command if in_multi => self.queue(command, *cost),
            Command::Read(Lookup::Reply(reply)) => Job::Reply(reply),
            command => Job::Run(Step::One(command)),
        }
    }

    fn queue(&mut self, command: Command, mut cost: Cost) -> Job {
        if let Command::Read(Lookup::Reply(reply)) = &command {
            cost = Cost::new(reply.len() + size_of::<u64>(), 0);
        }
        if let Multi::Open(commands, total) = &mut self.multi {
            *total += cost;
            if total.len_bytes > REQUEST_BYTES_MAX {
                return self.refuse(too_large("transaction"));
            }
            commands.push(command);
        }
        Job::Reply(Bytes::from_static(b"+QUEUED\r\n"))
    }

    fn begin(&mut self) -> Job {
        if !matches!(self.multi, Multi::None) {
            return Job::Reply(reply::error("ERR MULTI calls can not be nested"));
        }
        self.multi = Multi::Open(Vec::new(), Cost::default());
        Job::Reply(reply::OK)
    }

    fn exec(&mut self, cost: &mut Cost) -> Job {
        if let Multi::None = self.multi {
            return Job::Reply(reply::error("ERR EXEC without MULTI"));
        }
        let (Multi::Open(commands, total), watches) = self.end_multi() else {
            return Job::Reply(reply::error(
                "EXECABORT Transaction discarded because of previous errors.",
            ));
        };
        *cost += total;
        cost.held_bytes += watches.held_bytes();
        match watches.into_marks() {
            None => Job::Reply(reply::NIL_ARRAY),
            Some(marks) if !marks.is_empty() => Job::Run(Step::ExecIf(marks, commands)),
            Some(_) if commands.is_empty() => Job::Reply(reply::EMPTY_ARRAY),
            Some(_) => Job::Run(Step::Exec(commands)),
        }
    }

    fn discard(&mut self) -> Job {
        if let Multi::None = self.multi {
            return Job::Reply(reply::error("ERR DISCARD without MULTI"));
        }
        self.end_multi();
        Job::Reply(reply::OK)
    }

    fn end_multi(&mut self) -> (Multi, Watches) {
        let multi = std::mem::replace(&mut self.multi, Multi::None);
        (multi, std::mem::take(&mut self.watches))
    }

    /// An error that is given at once, even inside a `MULTI`, which it spoils.
    fn refuse(&mut self, error: Bytes) -> Job {
        if let Multi::Open(..) = self.multi {
            self.multi = Multi::Aborted;
        }
        Job::Reply(error)
    }

    /// Refuses a command before its arguments are read. An `EXEC` ends its `MULTI` all the same.
    fn reject(&mut self, spec: &Spec, error: Bytes) -> Job {
        if spec.name != "exec" {
            return self.refuse(error);
        }
        self.end_multi();
        let cause = error.strip_prefix(b"-ERR ").unwrap_or(&error[1..]);
        let preamble = b"-EXECABORT Transaction discarded because of: ";
        Job::Reply([preamble, cause].concat().into())
    }

    fn unknown(&mut self, name: &[u8], arguments: &[Bytes]) -> Job {
        const QUOTED_BYTES_MAX: usize = 128;

        // A web page can make a browser post to a loopback port. The body must not run.
        if name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:") {
            return Job::Close(Bytes::new());
        }
        let mut quoted = Vec::new();
        for argument in arguments {
            let Some(room @ 1..) = QUOTED_BYTES_MAX.checked_sub(quoted.len()) else {
                break;
            };
            quoted.extend([b"'", reply::excerpt(argument, room), b"' "].concat());
        }
        let name = reply::excerpt(name, QUOTED_BYTES_MAX);
        let text = [
            b"ERR unknown command '",
            name,
            b"', with args beginning with: ",
            &quoted,
        ];
        self.refuse(reply::error(text.concat()))
    }
}

fn too_large(what: &str) -> Bytes {
    reply::error(format!(
        "ERR not applied: the {what} is too large, past the limit of {REQUEST_BYTES_MAX} bytes"
    ))
}
