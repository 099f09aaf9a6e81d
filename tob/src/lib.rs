//! Total order broadcast on Multi-Paxos.
