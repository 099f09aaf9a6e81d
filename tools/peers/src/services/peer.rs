//! What the load needs of a database.
//!
//! Each has a procedure for every class of request, whose first result is a figure. It also has
//! `effects(class)`, which counts what the class has left in the tables, and `broken_condition()`,
//! which gives the number of a consistency condition that does not hold, or 0.

use anyhow::{Result, bail};

pub const SERVERS: usize = 3;

/// An argument or a column.
#[derive(Clone, Debug)]
pub enum Value {
    Null,
    Integer(i64),
    Text(String),
    Integers(Vec<i64>),
}

/// A call of a stored procedure.
pub struct Call {
    pub procedure: &'static str,
    pub arguments: Vec<Value>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    /// With the procedure's first result.
    Committed(i64),
    RolledBack,
}

/// A request's place among those in flight on a connection.
pub type Slot = usize;

/// Three servers that hold a workload's initial data. They end with this value.
pub trait Peer {
    type Connection: Connection;

    /// Server 0 is the primary.
    fn connect(&self, server: usize) -> Result<Self::Connection>;
}

pub trait Connection: Send {
    fn queue(&mut self, slot: Slot, call: &Call);

    /// Sends what is queued in one write, and waits for at least one reply.
    fn exchange(&mut self, replies: &mut Vec<(Slot, Reply)>) -> Result<()>;

    /// Makes one call while no other is in flight.
    fn reply(&mut self, call: &Call) -> Result<Reply> {
        let mut replies = Vec::new();
        self.queue(0, call);
        self.exchange(&mut replies)?;
        Ok(replies[0].1)
    }

    fn call(&mut self, procedure: &'static str, arguments: Vec<Value>) -> Result<i64> {
        match self.reply(&Call {
            procedure,
            arguments,
        })? {
            Reply::Committed(figure) => Ok(figure),
            Reply::RolledBack => bail!("{procedure} rolled back"),
        }
    }
}
