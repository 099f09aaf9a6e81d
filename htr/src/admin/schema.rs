//! The catalogue in force, as an operator sees it.

use std::fmt;

use htr_stm_core::CollectionLayout;

use crate::format::catalogue::{InForce, Signature, TransactionKind};

/// The collections and transactions that a cluster runs, with their shapes and versions.
///
/// Shapes are written as in Rust, without the names of types.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SchemaInfo {
    /// How often the cluster has switched to another program.
    pub switches: u64,
    /// By name.
    pub collections: Vec<CollectionInfo>,
    /// By name.
    pub transactions: Vec<TransactionInfo>,
}

/// One collection.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CollectionInfo {
    /// Its name.
    pub name: String,
    /// Which kind of collection it is, with an array's length.
    pub kind: String,
    /// It starts at 1, and each migration raises it.
    pub version: u32,
    /// The shape of a map's keys.
    pub key: Option<String>,
    /// The shape of its values.
    pub value: String,
}

/// One named transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TransactionInfo {
    /// Its name.
    pub name: String,
    /// How it runs.
    pub kind: TransactionKind,
    /// Its `VERSION`.
    pub version: u32,
    /// The shape of its arguments.
    pub arguments: String,
    /// The shape of a `Result` of its output and its error.
    pub result: String,
}

impl SchemaInfo {
    pub(super) fn new(
        InForce {
            edition, catalogue, ..
        }: InForce,
    ) -> Self {
        let collection = |it: &CollectionLayout| CollectionInfo {
            name: it.name().to_owned(),
            kind: it.kind().to_string(),
            version: it.version(),
            key: it.key().map(ToString::to_string),
            value: it.value().to_string(),
        };
        let transaction = |(name, it): (String, Signature)| TransactionInfo {
            name,
            kind: it.kind,
            version: it.version,
            arguments: it.arguments.to_string(),
            result: it.result.to_string(),
        };
        SchemaInfo {
            switches: edition.0,
            collections: catalogue
                .layout
                .collections()
                .iter()
                .map(collection)
                .collect(),
            transactions: catalogue
                .transactions
                .into_iter()
                .map(transaction)
                .collect(),
        }
    }
}

impl fmt::Display for SchemaInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for it in &self.collections {
            writeln!(
                f,
                "collection {}: {}, version {}",
                it.name, it.kind, it.version
            )?;
            if let Some(key) = &it.key {
                writeln!(f, "    key        {key}")?;
            }
            writeln!(f, "    value      {}", it.value)?;
        }
        for it in &self.transactions {
            let kind = format!("{:?}", it.kind).to_lowercase();
            writeln!(f, "transaction {}: {kind}, version {}", it.name, it.version)?;
            writeln!(f, "    arguments  {}", it.arguments)?;
            writeln!(f, "    result     {}", it.result)?;
        }
        write!(f, "switches so far: {}", self.switches)
    }
}
