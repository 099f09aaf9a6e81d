//! The jobs that the protocol gives to the disk, and their execution.

/// A job for [`Disk::execute`].
#[derive(Debug)]
pub struct DiskOp(());

/// A result of [`Disk::execute`].
#[derive(Debug)]
pub struct DiskDone(());
