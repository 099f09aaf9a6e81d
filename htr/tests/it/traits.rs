//! Programs rely on these marker traits, which a private field could take away unnoticed.

use htr::*;

fn shared<T: Send + Sync>() {}
fn sent<T: Send>() {}

const _: &[fn()] = &[
    shared::<Replica<()>>,
    shared::<Client<()>>,
    shared::<Pending<String, String>>,
    shared::<admin::Admin>,
    shared::<admin::AdminError>,
    shared::<Error<String>>,
    shared::<Failure>,
    shared::<StartError>,
    shared::<Stats>,
    sent::<Service<()>>,
    sent::<Builder<()>>,
    sent::<ClientBuilder<()>>,
];
