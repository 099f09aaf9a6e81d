//! The catalogue as JSON.

use htr::admin::{CollectionInfo, SchemaInfo, TransactionInfo};
use serde_json::json;

pub fn json(schema: &SchemaInfo) -> String {
    let collection = |it: &CollectionInfo| {
        json!({
            "name": it.name,
            "kind": it.kind,
            "version": it.version,
            "key": it.key,
            "value": it.value,
        })
    };
    let transaction = |it: &TransactionInfo| {
        json!({
            "name": it.name,
            "kind": format!("{:?}", it.kind).to_lowercase(),
            "version": it.version,
            "arguments": it.arguments,
            "result": it.result,
        })
    };
    let all = json!({
        "switches": schema.switches,
        "collections": Vec::from_iter(schema.collections.iter().map(collection)),
        "transactions": Vec::from_iter(schema.transactions.iter().map(transaction)),
    });
    format!("{all:#}")
}
