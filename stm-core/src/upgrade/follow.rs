//! Everyday changes: following the stored layout, and switching to another in place.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::compare::Route;
use crate::adapter::{Adapter, Form};
use crate::checkpoint::restore::reread;
use crate::committer::Committer;
use crate::engine::collection::Collection;
use crate::engine::snapshot::Snapshot;
use crate::error::{EncodeError, RestoreError};
use crate::hash::roll;
use crate::id::Clock;
use crate::layout::{CollectionLayout, Layout, TypeLayout};
use crate::shape::plan::Plan;
use crate::shape::{Mismatch, Rules};
use crate::writer::Writer;

impl Writer {
    /// Makes this a replica of `stored`, which must be the [`Same`](crate::Fit::Same) or an
    /// [`Everyday`](crate::Fit::Everyday) fit.
    ///
    /// Descriptors, checkpoints and the digest are from now on those of a program with that layout.
    /// Initial contents lose what it lacks, so call [`Writer::store`] again.
    #[doc(hidden)]
    pub fn follow(&mut self, stored: &Layout) -> Result<(), Mismatch> {
        if stored == self.followed() {
            return Ok(());
        }
        let adapter = self.adapter_for(stored)?;
        self.committer.set_adapter(adapter);
        if self.clock() == Clock(0) {
            self.committer.needs_checkpoint = false;
            // Initial contents that the layout cannot hold are not those of its program.
            if self.reread_if(|_| true).is_err() {
                self.committer.needs_checkpoint = true;
            }
        } else if self.reread_if(|_| false).is_err() {
            self.committer.needs_checkpoint = true;
        }
        Ok(())
    }

    /// What [`Tx::encode_for`](crate::Tx::encode_for) needs, unless the layout is the program's own.
    #[doc(hidden)]
    pub fn adapter(&self) -> Option<Arc<Adapter>> {
        self.committer.adapter().cloned()
    }

    /// Moves on from the followed layout to `to`, which must fit as for [`Writer::follow`].
    ///
    /// The contents of new and changed collections are mixed into the digest. Descriptors from
    /// before must not be certified afterwards. Call [`Writer::store`] and [`Writer::adapter`] again.
    /// After an error nothing has changed.
    #[doc(hidden)]
    pub fn switch(&mut self, to: &Layout) -> Result<(), Mismatch> {
        let from = self.followed().clone();
        if from == *to {
            return Ok(());
        }
        let adapter = self.adapter_for(to)?;
        let refuse = |why: &dyn std::fmt::Display| {
            Mismatch(format!("the store cannot switch its layout: {why}"))
        };
        let mut unchanged = Vec::new();
        for old in from.collections() {
            let new = to
                .get(&old.name)
                .ok_or_else(|| refuse(&format_args!("collection `{}` would be lost", old.name)))?;
            if is_unchanged(old, new)
                .map_err(|why| refuse(&format_args!("in collection `{}`, {why}", old.name)))?
            {
                unchanged.push(old.name());
            }
        }
        if self.needs_checkpoint() {
            return Err(refuse(&"its contents are unknown"));
        }
        let is_mixed = |name: &str| to.get(name).is_some() && !unchanged.contains(&name);
        // A new index has no contents until the store is reread.
        let is_index = |name: &str| to.get(name).is_some_and(|it| it.kind.is_index());
        let digest = self.committer.digest;
        let digest = mix_contents(&self.committer, digest, adapter.as_deref(), |name| {
            is_mixed(name) && !is_index(name)
        })
        .map_err(|why| refuse(&why))?;
        let before = self.adapter();
        self.committer.set_adapter(adapter);
        if let Err(why) = self.reread_if(|name| from.get(name).is_none()) {
            self.committer.set_adapter(before);
            return Err(refuse(&why));
        }
        let is_new_index = |name: &str| is_mixed(name) && is_index(name);
        let mixed = mix_contents(&self.committer, digest, None, is_new_index);
        self.committer.digest = mixed.expect("the values of an index are units");
        Ok(())
    }

    fn followed(&self) -> &Layout {
        let adapter = self.committer.adapter().map(Arc::as_ref);
        adapter.map_or_else(|| self.layout(), Adapter::layout)
    }

    fn adapter_for(&self, stored: &Layout) -> Result<Option<Arc<Adapter>>, Mismatch> {
        if stored == self.layout() {
            return Ok(None);
        }
        let mut forms: Vec<_> = self.schema.declared.iter().map(|_| Form::New).collect();
        for (old, route) in stored.collections().iter().zip(self.routes(stored)?) {
            let Some(Route {
                index,
                form: Some(form),
                renamed: false,
                ..
            }) = route
            else {
                return Err(Mismatch(format!(
                    "collection `{}` must be migrated first",
                    old.name
                )));
            };
            forms[index] = form;
        }
        Ok(Some(Arc::new(Adapter {
            schema: self.schema.id,
            layout: stored.clone(),
            forms,
        })))
    }

    /// Rereads the store if a collection that `is_initial` names has an older type in the layout,
    /// or if the layout has an index that must be built.
    fn reread_if(&mut self, is_initial: impl Fn(&str) -> bool) -> Result<(), RestoreError> {
        let forms = self
            .committer
            .adapter()
            .into_iter()
            .flat_map(|adapter| &adapter.forms);
        let mut declared = self.schema.declared.iter().zip(forms);
        let must_be_built = |it: &Collection| it.is_stale() && !it.is_new.load(Relaxed);
        if self
            .committer
            .shared()
            .collections
            .iter()
            .any(must_be_built)
            || declared.any(|(declared, form)| {
                matches!(form, Form::Older(_)) && is_initial(&declared.name)
            })
        {
            self.replace(reread(&self.schema, &self.committer)?);
        }
        Ok(())
    }
}

/// It depends on the two layouts alone, so every program gives the same answer.
fn is_unchanged(old: &CollectionLayout, new: &CollectionLayout) -> Result<bool, Mismatch> {
    let is_same = |old: &TypeLayout, new: &TypeLayout, root| {
        let plan = Plan::new(&old.shape, &new.shape, Rules::Stored, root)?;
        Ok(plan.is_identical() && old.inline == new.inline)
    };
    Ok(is_same(&old.key, &new.key, "key")? & is_same(&old.value, &new.value, "value")?)
}

/// `digest`, rolled over the collections that `is_mixed` names, as `adapter` shows them.
pub(super) fn mix_contents(
    committer: &Committer,
    mut digest: u64,
    adapter: Option<&Adapter>,
    is_mixed: impl Fn(&str) -> bool,
) -> Result<u64, EncodeError> {
    let shared = committer.shared();
    let (clock, _pin) = shared.snapshot();
    // SAFETY: the pin holds the snapshot until we return.
    let snapshot = unsafe { Snapshot::new(shared, clock) };
    for &index in &shared.by_name {
        let (collection, form) = (
            &shared.collections[index as usize],
            Adapter::form(adapter, index),
        );
        if !is_mixed(collection.name()) {
            continue;
        }
        digest = roll(digest, collection.name_digest);
        let mixed = snapshot.try_each_value(collection, |key, word| {
            // SAFETY: the word is one of this collection's values, and the snapshot keeps it alive.
            let content = unsafe { form.digest(collection, word) };
            content.map(|content| digest = roll(roll(digest, key), content))
        });
        mixed.map_err(|unstorable| unstorable.in_collection(collection.name()))?;
    }
    Ok(digest)
}
