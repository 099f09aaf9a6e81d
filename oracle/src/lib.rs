//! Oracles that choose between deferred update and state machine runs in HTR.
