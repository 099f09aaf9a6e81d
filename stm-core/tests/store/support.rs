//! Short ways to run and commit.

use std::panic::{AssertUnwindSafe, catch_unwind};

use htr_stm_core::{Clock, Conflict, Exclusive, RunId, Scratch, Tx, Writer};

/// Runs `body` on the writer and commits it.
pub fn commit<T>(writer: &mut Writer, body: impl FnOnce(&mut Exclusive<'_>) -> T) -> T {
    let mut scratch = Scratch::default();
    let mut run = writer.begin(&mut scratch, RunId(0));
    let result = body(&mut run);
    run.commit().unwrap();
    result
}

/// Runs `body` optimistically, and returns its descriptor.
pub fn describe(writer: &Writer, body: impl FnOnce(&mut Tx<'_>)) -> Vec<u8> {
    let (store, mut scratch, mut descriptor) = (writer.store(), Scratch::default(), Vec::new());
    let mut tx = store.begin(&mut scratch, RunId(0));
    body(&mut tx);
    tx.encode(&mut descriptor).unwrap();
    descriptor
}

pub fn deliver(writer: &mut Writer, descriptor: &[u8]) -> Result<Clock, Conflict> {
    Ok(writer.certify(descriptor).unwrap()?.apply().unwrap())
}

pub fn checkpoint(writer: &Writer) -> Vec<u8> {
    let mut bytes = Vec::new();
    writer.checkpoint().write_to(&mut bytes).unwrap();
    bytes
}

pub fn collect_all(writer: &mut Writer) {
    while writer.collect() {}
}

pub fn panic_message(work: impl FnOnce()) -> String {
    let payload = catch_unwind(AssertUnwindSafe(work)).expect_err("it should have panicked");
    let text = payload.downcast_ref::<&str>().map(|text| text.to_string());
    text.or_else(|| payload.downcast_ref::<String>().cloned())
        .unwrap()
}
