//! `HELLO`, `AUTH` and `CLIENT`: who a client is, and what it speaks.

use bytes::Bytes;

use super::introspection::{REDIS_VERSION, subcommand, unsupported};
use super::password::Password;
use crate::resp::{self, Protocol, reply};

/// A reply, which may be an error.
type Answer = Result<Bytes, Bytes>;

pub struct Handshake {
    id: u64,
    name: Vec<u8>,
    password: Option<Password>,
    pub is_authenticated: bool,
    pub protocol: Protocol,
}

impl Handshake {
    pub fn new(id: u64, password: Option<Password>) -> Handshake {
        Handshake {
            id,
            name: Vec::new(),
            is_authenticated: password.is_none(),
            password,
            protocol: Protocol::Resp2,
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.name.len()
    }

    pub fn auth(&mut self, arguments: &[Bytes]) -> Answer {
        match arguments {
            [_] if self.password.is_none() => Err(reply::error(
                "ERR AUTH <password> called without any password configured for the default \
                 user. Are you sure your configuration is correct?",
            )),
            [guess] => self.authenticate(b"default", guess),
            [user, guess] => self.authenticate(user, guess),
            _ => Err(reply::error("ERR syntax error")),
        }
    }

    fn authenticate(&mut self, user: &[u8], guess: &[u8]) -> Answer {
        if user != b"default" || self.password.as_ref().is_some_and(|it| !it.accepts(guess)) {
            return Err(reply::error(
                "WRONGPASS invalid username-password pair or user is disabled.",
            ));
        }
        self.is_authenticated = true;
        Ok(reply::OK)
    }

    pub fn hello(&mut self, arguments: &[Bytes]) -> Answer {
        let protocol = match arguments.first().map(|version| resp::integer(version)) {
            None => self.protocol,
            Some(Some(2)) => Protocol::Resp2,
            Some(Some(3)) => Protocol::Resp3,
            Some(Some(_)) => return Err(reply::error("NOPROTO unsupported protocol version")),
            Some(None) => {
                let error = "ERR Protocol version is not an integer or out of range";
                return Err(reply::error(error));
            }
        };
        let mut options = arguments.get(1..).unwrap_or_default();
        while let [option, rest @ ..] = options {
            options = match (&option.to_ascii_lowercase()[..], rest) {
                (b"auth", [user, guess, rest @ ..]) => {
                    self.authenticate(user, guess)?;
                    rest
                }
                (b"setname", [name, rest @ ..]) => {
                    self.rename(name)?;
                    rest
                }
                _ => {
                    let option = reply::excerpt(option, 128);
                    let text = [b"ERR Syntax error in HELLO option '", option, b"'"];
                    return Err(reply::error(text.concat()));
                }
            };
        }
        if !self.is_authenticated {
            return Err(reply::error(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise \
                 the HELLO AUTH <user> <pass> option can be used to authenticate the client and \
                 select the RESP protocol version at the same time",
            ));
        }
        self.protocol = protocol;
        Ok(protocol.map(&[
            ("server", reply::bulk("htr-kv")),
            ("version", reply::bulk(REDIS_VERSION)),
            ("proto", integer(protocol as u64)),
            ("id", integer(self.id)),
            ("mode", reply::bulk("standalone")),
            // Every replica takes writes.
            ("role", reply::bulk("master")),
            ("modules", reply::EMPTY_ARRAY),
        ]))
    }

    pub fn client(&mut self, arguments: &[Bytes]) -> Answer {
        match (&subcommand(arguments)[..], arguments) {
            (b"id", [_]) => Ok(integer(self.id)),
            (b"getname", [_]) if self.name.is_empty() => Ok(reply::NIL),
            (b"getname", [_]) => Ok(reply::bulk(&self.name)),
            (b"setname", [_, name]) => self.rename(name),
            (b"setinfo", [_, _, _]) => Ok(reply::OK),
            _ => Err(unsupported(
                "CLIENT ID, GETNAME, SETNAME name and SETINFO key value",
            )),
        }
    }

    fn rename(&mut self, name: &[u8]) -> Answer {
        if !name.iter().all(u8::is_ascii_graphic) {
            return Err(reply::error(
                "ERR Client names cannot contain spaces, newlines or special characters.",
            ));
        }
        self.name = name.to_vec();
        Ok(reply::OK)
    }
}

fn integer(value: u64) -> Bytes {
    reply::build(|out| reply::put_integer(out, value))
}
