//! The bytes that replicas broadcast, and the encoding of arguments and results.

pub(crate) mod arguments;
pub(crate) mod catalogue;
pub(crate) mod codec;
pub(crate) mod message;
mod nesting;
pub(crate) mod upgrade;
