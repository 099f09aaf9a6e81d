//! Before a transaction type is first used on a connection, both sides compare its shapes.
//!
//! They then match the fields of arguments and results by name, so their versions may differ.

use std::any::TypeId;
use std::collections::BTreeMap;

use htr_stm_core::shape::Rules;

use crate::api::error::{Cause, Error};
use crate::format::arguments::Converter;
use crate::format::codec::decode;
use crate::remote::submission::Types;
use crate::remote::wire::{Call, Described};

/// What reads the replica's results if they have another shape, or why the type cannot be used.
pub(super) type Agreement = Result<Option<Converter>, Cause>;

/// What has been compared on the present connection.
#[derive(Default)]
pub(super) struct Comparisons(BTreeMap<&'static str, (TypeId, Option<Agreement>)>);

impl Comparisons {
    /// The outcome for a type, or else the call that asks for it, unless one is on its way.
    pub(super) fn get(&mut self, types: &Types) -> Result<Agreement, Option<Call<'static>>> {
        match self.0.get(types.name) {
            Some((_, None)) => Err(None),
            Some((id, Some(agreement))) if *id == types.id => Ok(agreement.clone()),
            // The replica remembers one shape for each name, so a second type takes its place.
            _ => {
                self.0.insert(types.name, (types.id, None));
                Err(Some(Call::Describe {
                    name: types.name,
                    arguments: types.shapes.arguments.clone(),
                }))
            }
        }
    }

    /// Takes the replica's answer. False if that says nothing of the type.
    pub(super) fn answered(&mut self, types: &Types, answer: &Result<&[u8], Error>) -> bool {
        let own = &types.shapes.result;
        let agreement = match answer.as_ref().map(|bytes| decode::<Described>(bytes)) {
            // A replica of the first release does not know the call, and cannot be checked.
            Err(Error::NotApplied(Cause::Encoding(_))) => Ok(None),
            Ok(Ok(Ok(result))) if result == *own => Ok(None),
            Ok(Ok(Ok(result))) => (types.result_converter)(&result, own, Rules::Results)
                .map(Some)
                .map_err(|it| {
                    let what = format!("this client cannot read the result of `{}`", types.name);
                    Cause::encoding(&what, it)
                }),
            Ok(Ok(Err(cause))) => Err(cause),
            Ok(Err(_)) | Err(_) => return false,
        };
        self.0.insert(types.name, (types.id, Some(agreement)));
        true
    }
}
