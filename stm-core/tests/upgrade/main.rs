//! Shapes, and stores whose program changes.

mod agreement;
mod depth;
mod dynamic;
mod formats;
mod hostile;
mod indexes;
mod migrations;
mod model;
mod ordered;
mod random_changes;
mod resolving;
mod sets;
#[allow(dead_code)]
#[path = "../store/support.rs"]
mod support;
mod tracing;

/// Declares types with the usual derives.
macro_rules! types {
    ($($item:item)+) => {$(
        #[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        $item
    )+};
}

pub(crate) use types;

/// Builds a store from the collections that `declare` makes, and returns their handles too.
fn build<T>(declare: impl FnOnce(&mut htr_stm_core::Schema) -> T) -> (htr_stm_core::Writer, T) {
    let mut schema = htr_stm_core::Schema::new();
    let handles = declare(&mut schema);
    (schema.build().unwrap(), handles)
}

#[track_caller]
fn assert_says(error: impl std::fmt::Display, phrases: &[&str]) {
    let message = error.to_string();
    for phrase in phrases {
        assert!(message.contains(phrase), "`{phrase}` is not in: {message}");
    }
}
