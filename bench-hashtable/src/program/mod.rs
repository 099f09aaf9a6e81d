//! What the benchmark programs share: flags, errors, signals and output.

pub mod error;
pub mod flags;
pub mod machine;
pub mod output;
pub mod stop;
