//! How the oracles behave, by themselves and in a queueing model of a cluster.

mod adaptive;
mod hybml;
mod model;
mod simple;
