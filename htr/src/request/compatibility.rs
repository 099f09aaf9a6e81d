//! Compares a program with the catalogue in force, to find what kind of deploy it needs.

use htr_stm_core::{Fit, Writer};

use super::program::Program;
use super::registry::Execute;
use crate::format::catalogue::{Catalogue, CatalogueId, TransactionKind};

/// What it takes to get from the catalogue in force to the one that a program wants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Change {
    None,
    /// The program can read and run all that the old one writes.
    Everyday,
    /// It has given up the code of some requests.
    Code,
    /// It must convert the stored data.
    Migration,
}

/// How the program runs the log's requests of one transaction.
pub(crate) enum Code<S> {
    /// The catalogue has its very signature.
    Own,
    /// It reads the arguments by name, and writes the result in the old shape.
    Adapted(Box<Execute<S>>),
    /// The catalogue has an older version, or none.
    Missing,
}

pub(crate) struct Compatibility<S> {
    pub(crate) change: Change,
    /// The catalogue that the program wants in force.
    pub(crate) target: Catalogue,
    pub(crate) target_id: CatalogueId,
    /// In the order of the registry's entries.
    pub(crate) code: Vec<Code<S>>,
}

impl<S> Compatibility<S> {
    /// The error says why the program must not run on data of `stored`.
    pub(crate) fn new(
        Program {
            registry, retired, ..
        }: &Program<S>,
        writer: &Writer,
        stored: &Catalogue,
    ) -> Result<Self, String> {
        let mut change = match writer.compare(&stored.layout) {
            Ok(Fit::Same) => Change::None,
            Ok(Fit::Everyday) => Change::Everyday,
            Ok(Fit::Migration) => Change::Migration,
            Err(mismatch) => return Err(mismatch.to_string()),
        };
        // A transaction that the program merely lacks stays listed: this may be the older program.
        let mut target = stored.clone();
        if change != Change::None {
            target.layout = writer.layout().clone();
        }
        for name in retired {
            if let Some(signature) = target.transactions.remove(name) {
                target.retired.insert(name.clone(), signature.version);
                change = change.max(Change::Code);
            }
        }

        let mut code = Vec::new();
        for entry in registry.entries() {
            let (name, own) = (entry.name, &entry.signature);
            let refuse = |what: String| format!("transaction `{name}` {what}");
            if let Some(last) = target.retired.remove(name).filter(|it| *it >= own.version) {
                return Err(refuse(format!(
                    "has been retired; run the newer program, or give it a VERSION above {last}"
                )));
            }
            let old = target.transactions.insert(name.to_owned(), own.clone());
            if old
                .as_ref()
                .is_some_and(|it| it.arguments != own.arguments || it.result != own.result)
            {
                target.reshaped.insert(name.to_owned());
            }
            let (needed, how) = match old {
                Some(old) if old == *own => (Change::None, Code::Own),
                None => (Change::Everyday, Code::Missing),
                Some(old) if old.kind == TransactionKind::Query => {
                    (Change::Everyday, Code::Missing)
                }
                Some(old) if old.version > own.version => {
                    return Err(refuse(format!(
                        "has version {} in the cluster and {} in this program; run the newer program",
                        old.version, own.version
                    )));
                }
                Some(old) if old.version < own.version => (Change::Code, Code::Missing),
                Some(old) => {
                    let adapted = entry.adapt_to(&old).map_err(|reason| {
                        let next = old.version.saturating_add(1);
                        refuse(format!(
                            "has changed: {reason}; undo that, or give it `const VERSION: u32 = {next};`"
                        ))
                    })?;
                    (Change::Everyday, Code::Adapted(adapted))
                }
            };
            change = change.max(needed);
            code.push(how);
        }
        Ok(Compatibility {
            change,
            target_id: target.id(),
            target,
            code,
        })
    }
}
