//! Multi-Paxos as a pure state machine, with a mio driver and a write-ahead log.
