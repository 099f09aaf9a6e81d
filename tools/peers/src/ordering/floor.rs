//! No protocol and no log: send to both followers, and count on the first reply.

use std::collections::VecDeque;

use anyhow::Result;
use bytes::Bytes;

use super::closed_loop::{REPLICAS, Replica};
use super::stream::{Sink, Source};
use super::wire::Wire;

const LEADER: usize = 0;

pub struct Floor {
    wire: Wire,
    unanswered: VecDeque<Bytes>,
}

pub fn start(wires: Vec<Wire>) -> Vec<Floor> {
    let floor = |wire| Floor {
        wire,
        unanswered: VecDeque::new(),
    };
    wires.into_iter().map(floor).collect()
}

impl Replica for Floor {
    fn is_leader(&self) -> bool {
        self.wire.me == LEADER
    }

    fn propose(&mut self, source: &mut Source, count: u64) -> Result<()> {
        for entry in source.packed(count) {
            for to in 1..REPLICAS {
                (self.wire).send(to, std::slice::from_ref(&entry), |_| Ok(()))?;
            }
            self.unanswered.push_back(entry);
        }
        Ok(())
    }

    fn turn(&mut self, sink: &mut Sink) -> Result<()> {
        if self.is_leader() {
            return self.wire.turn(|frame| {
                let answered = u64::from_le_bytes(frame.head.try_into()?);
                while let Some(entry) = self.unanswered.pop_front_if(|_| sink.count < answered) {
                    sink.consume_packed(&entry);
                }
                Ok(())
            });
        }
        let before = sink.count;
        self.wire.turn(|frame| {
            frame.for_each(|entry| sink.consume_packed(entry));
            Ok(())
        })?;
        if sink.count > before {
            self.wire.send(LEADER, &[], |head| {
                head.extend(sink.count.to_le_bytes());
                Ok(())
            })?;
        }
        Ok(())
    }
}
