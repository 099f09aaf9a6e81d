//! The transactions of the workload, and the two things that run them: the service on a replica,
//! and the checker's model.

mod mix;
mod model;
mod program;
mod replay;
mod service;
mod table;
mod timers;
mod work;

pub use mix::Mix;
pub use model::{Model, Object, Version};
pub use program::Program;
pub use replay::Replay;
pub use service::{Change, Effect, Harness, Look, State, Watch, service};
pub use table::Sizes;
pub use timers::{Firing, Micros};
pub use work::{
    ArrayName, Collections, Ending, Key, PLANNED_PANIC, ReadOp, RequestId, Stamp, Step, Work,
    WriteOp,
};
