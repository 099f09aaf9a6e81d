//! The commands with which clients and tools get to know a server.

use bytes::Bytes;
use htr::Status;

use crate::limits::STRING_BYTES_MAX;
use crate::resp::{self, Protocol, reply};

/// The version whose replies are followed. Clients choose their commands by it.
pub const REDIS_VERSION: &str = "7.0.0";

pub fn select(index: &[u8]) -> Bytes {
    match resp::integer(index) {
        Some(0) => reply::OK,
        Some(_) => reply::error("ERR DB index is out of range"),
        None => reply::error(reply::NOT_AN_INTEGER),
    }
}

/// Tells the settings that tools ask for, as the Redis settings that come nearest.
pub fn config(arguments: &[Bytes], protocol: Protocol) -> Bytes {
    let string_bytes_max = STRING_BYTES_MAX.to_string();
    let settings = [
        ("save", ""),
        ("appendonly", "yes"),
        ("appendfsync", "always"),
        ("databases", "1"),
        ("proto-max-bulk-len", &string_bytes_max),
    ];
    let (b"get", [_, names @ ..]) = (&subcommand(arguments)[..], arguments) else {
        return unsupported("CONFIG GET name");
    };
    let asked = |setting: &str| {
        (names.iter()).any(|name| name == "*" || name.eq_ignore_ascii_case(setting.as_bytes()))
    };
    let found = settings.iter().filter(|(name, _)| asked(name));
    let found: Vec<_> = found.map(|&(name, it)| (name, reply::bulk(it))).collect();
    protocol.map(&found)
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

pub fn info(server_info: &ServerInfo, protocol: Protocol) -> Bytes {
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
    protocol.text(&(lines.join("\r\n") + "\r\n"))
}

pub fn subcommand(arguments: &[Bytes]) -> Vec<u8> {
    (arguments.first()).map_or_else(Vec::new, |it| it.to_ascii_lowercase())
}

pub fn unsupported(supported: &str) -> Bytes {
    reply::error(format!(
        "ERR unknown subcommand or wrong number of arguments; htr-kv has {supported}"
    ))
}
