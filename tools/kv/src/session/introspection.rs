//! The commands with which clients and tools get to know a server.

use bytes::Bytes;
use htr::Status;

use crate::resp::{self, reply};

/// The version whose replies are followed. Clients choose their commands by it.
const REDIS_VERSION: &str = "7.0.0";

/// What a connection is called.
pub struct Identity {
    id: u64,
    name: Vec<u8>,
}

impl Identity {
    pub fn new(id: u64) -> Identity {
        let name = Vec::new();
        Identity { id, name }
    }

    pub fn held_bytes(&self) -> usize {
        self.name.len()
    }

    pub fn hello(&mut self, arguments: &[Bytes]) -> Bytes {
        match arguments.first().map(|version| resp::integer(version)) {
            None | Some(Some(2)) => {}
            Some(Some(_)) => return reply::error("NOPROTO unsupported protocol version"),
            Some(None) => {
                return reply::error("ERR Protocol version is not an integer or out of range");
            }
        }
        let renamed = match arguments {
            [] | [_] => Ok(()),
            [_, option, name] if option.eq_ignore_ascii_case(b"setname") => self.rename(name),
            _ => Err(reply::error(
                "ERR htr-kv has no authentication; HELLO takes no option but SETNAME",
            )),
        };
        renamed.map_or_else(|error| error, |()| self.greeting())
    }

    fn greeting(&self) -> Bytes {
        let fields = [
            ("server", reply::bulk("htr-kv")),
            ("version", reply::bulk(REDIS_VERSION)),
            ("proto", integer(2)),
            ("id", integer(self.id)),
            ("mode", reply::bulk("standalone")),
            // Every replica takes writes.
            ("role", reply::bulk("master")),
            ("modules", reply::EMPTY_ARRAY),
        ];
        pairs(&fields)
    }

    pub fn client(&mut self, arguments: &[Bytes]) -> Bytes {
        match (&subcommand(arguments)[..], arguments) {
            (b"id", [_]) => integer(self.id),
            (b"getname", [_]) if self.name.is_empty() => reply::NIL,
            (b"getname", [_]) => reply::bulk(&self.name),
            (b"setname", [_, name]) => self.rename(name).err().unwrap_or(reply::OK),
            (b"setinfo", [_, _, _]) => reply::OK,
            _ => unsupported("CLIENT ID, GETNAME, SETNAME name and SETINFO key value"),
        }
    }

    fn rename(&mut self, name: &[u8]) -> Result<(), Bytes> {
        if !name.iter().all(u8::is_ascii_graphic) {
            return Err(reply::error(
                "ERR Client names cannot contain spaces, newlines or special characters.",
            ));
        }
        self.name = name.to_vec();
        Ok(())
    }
}

pub fn select(index: &[u8]) -> Bytes {
    match resp::integer(index) {
        Some(0) => reply::OK,
        Some(_) => reply::error("ERR DB index is out of range"),
        None => reply::error(reply::NOT_AN_INTEGER),
    }
}

/// Tells the settings that tools ask for, as the Redis settings that come nearest.
pub fn config(arguments: &[Bytes]) -> Bytes {
    const SETTINGS: [(&str, &str); 4] = [
        ("save", ""),
        ("appendonly", "yes"),
        ("appendfsync", "always"),
        ("databases", "1"),
    ];
    let (b"get", [_, names @ ..]) = (&subcommand(arguments)[..], arguments) else {
        return unsupported("CONFIG GET name");
    };
    let asked = |setting: &str| {
        (names.iter()).any(|name| name == "*" || name.eq_ignore_ascii_case(setting.as_bytes()))
    };
    let found = SETTINGS.iter().filter(|(name, _)| asked(name));
    let found: Vec<_> = found.map(|&(name, it)| (name, reply::bulk(it))).collect();
    pairs(&found)
}

/// Describes no command. Given an error for `DOCS`, redis-cli falls back on its built-in help.
pub fn command(arguments: &[Bytes]) -> Bytes {
    match arguments {
        [] => reply::EMPTY_ARRAY,
        _ => unsupported("COMMAND alone"),
    }
}

/// What `INFO` tells.
pub struct ServerInfo {
    pub status: Status,
    pub blocked_clients: usize,
}

pub fn info(server_info: &ServerInfo) -> Bytes {
    let status = &server_info.status;
    let leader = status.leader.map_or("none".into(), |id| id.0.to_string());
    let lines = [
        "# Server".to_owned(),
        format!("redis_version:{REDIS_VERSION}"),
        format!("htr_version:{}", env!("CARGO_PKG_VERSION")),
        "loading:0".to_owned(),
        format!("blocked_clients:{}", server_info.blocked_clients),
        format!("htr_id:{}", status.id.0),
        format!("htr_role:{:?}", status.role).to_lowercase(),
        format!("htr_leader:{leader}"),
        format!("htr_members:{}", status.members.len()),
        format!("htr_lag:{}", status.lag),
    ];
    reply::bulk(lines.join("\r\n") + "\r\n")
}

fn subcommand(arguments: &[Bytes]) -> Vec<u8> {
    (arguments.first()).map_or_else(Vec::new, |it| it.to_ascii_lowercase())
}

fn unsupported(supported: &str) -> Bytes {
    reply::error(format!(
        "ERR unknown subcommand or wrong number of arguments; htr-kv has {supported}"
    ))
}

fn integer(value: u64) -> Bytes {
    reply::build(|out| reply::put_integer(out, value))
}

fn pairs(fields: &[(&str, Bytes)]) -> Bytes {
    reply::build(|out| {
        reply::put_array(out, 2 * fields.len());
        for (name, value) in fields {
            reply::put_bulk(out, name.as_bytes());
            out.extend_from_slice(value);
        }
    })
}
