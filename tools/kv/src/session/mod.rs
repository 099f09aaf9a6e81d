//! What a connection's requests mean: the command table, and `MULTI`. No I/O happens here.

mod introspection;
mod parse;

use std::ops::AddAssign;
use std::time::Duration;

use bytes::Bytes;

use crate::limits::REQUEST_BYTES_MAX;
use crate::resp::{Request, reply};
use crate::store::{Command, Lookup, Step};
use introspection::Identity;
pub use introspection::ServerInfo;
use parse::{Parsed, Spec};

/// What one request asks of its connection.
#[derive(Debug)]
pub enum Job {
    Reply(Bytes),
    Run(Step),
    /// A `BLPOP`, with how long it may wait.
    Pop(Vec<Bytes>, Duration),
    /// Send this reply, and close.
    Close(Bytes),
}

impl Job {
    pub fn may_write(&self) -> bool {
        match self {
            Job::Reply(_) | Job::Close(_) => false,
            Job::Run(step) => step.may_write(),
            Job::Pop(..) => true,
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
    identity: Identity,
    multi: Multi,
}

enum Multi {
    None,
    Open(Vec<Command>, Cost),
    /// A command was refused, so `EXEC` will run nothing.
    Aborted,
}

impl Session {
    pub fn new(id: u64) -> Session {
        Session {
            identity: Identity::new(id),
            multi: Multi::None,
        }
    }

    /// The memory that an open `MULTI` and the connection's name hold.
    pub fn held_bytes(&self) -> usize {
        match &self.multi {
            Multi::Open(_, cost) => self.identity.held_bytes() + cost.held_bytes,
            Multi::None | Multi::Aborted => self.identity.held_bytes(),
        }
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
            return self.wrong_arity(spec.name);
        }
        let in_multi = !matches!(self.multi, Multi::None);
        let answer = |reply| Command::Read(Lookup::Reply(reply));
        let command = match spec.parse(&arguments).unwrap_or_else(Parsed::Reply) {
            Parsed::Multi => return self.begin(),
            Parsed::Exec => return self.exec(cost),
            Parsed::Discard => return self.discard(),
            Parsed::Quit => return Job::Close(reply::OK),
            Parsed::Pop(keys, wait) if !in_multi => return Job::Pop(keys, wait),
            Parsed::Pop(keys, _) => Command::PopFirst(keys),
            // These would take effect now, and not at the `EXEC`.
            Parsed::Hello | Parsed::Client if in_multi => {
                return self.refuse(reply::error("ERR Command not allowed inside a transaction"));
            }
            Parsed::Hello => answer(self.identity.hello(&arguments)),
            Parsed::Client => answer(self.identity.client(&arguments)),
            Parsed::Info => answer(introspection::info(&server_info())),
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
        match std::mem::replace(&mut self.multi, Multi::None) {
            Multi::None => Job::Reply(reply::error("ERR EXEC without MULTI")),
            Multi::Aborted => Job::Reply(reply::error(
                "EXECABORT Transaction discarded because of previous errors.",
            )),
            Multi::Open(commands, _) if commands.is_empty() => Job::Reply(reply::EMPTY_ARRAY),
            Multi::Open(commands, total) => {
                *cost += total;
                Job::Run(Step::Exec(commands))
            }
        }
    }

    fn discard(&mut self) -> Job {
        Job::Reply(match std::mem::replace(&mut self.multi, Multi::None) {
            Multi::None => reply::error("ERR DISCARD without MULTI"),
            Multi::Open(..) | Multi::Aborted => reply::OK,
        })
    }

    /// An error that is given at once, even inside a `MULTI`, which it spoils.
    fn refuse(&mut self, error: Bytes) -> Job {
        if let Multi::Open(..) = self.multi {
            self.multi = Multi::Aborted;
        }
        Job::Reply(error)
    }

    fn wrong_arity(&mut self, name: &str) -> Job {
        if name != "exec" {
            return self.refuse(reply::wrong_arity(name));
        }
        self.multi = Multi::None;
        Job::Reply(reply::error(
            "EXECABORT Transaction discarded because of: \
             wrong number of arguments for 'exec' command",
        ))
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
