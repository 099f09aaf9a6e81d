//! A store whose program changes.
//!
//! A program [compares](compare) its layout with the stored one. After an everyday change it
//! [follows](follow) the stored layout, and later switches in place. After any other it runs an
//! [untyped] store, and later [migrates](migrate) a checkpoint of that.

pub(crate) mod compare;
mod declare;
pub(crate) mod dump;
mod follow;
pub(crate) mod migrate;
mod untyped;
