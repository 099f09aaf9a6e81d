//! The requests and transactions, on a replica with no network.

use bench_hashtable::{Get, Mix, Put, Reads, Request, Scenario, Table, TableKind};
use htr::Replica;
use htr_oracle::Policy;

use crate::harness::{Folder, TINY};

fn tiny() -> Scenario {
    let folder = Folder::new();
    // More reads than fit one batch.
    folder.write(
        "tiny.toml",
        TINY.replace("reads = 30", "reads = 600")
            .replacen("reads = 4", "reads = 300", 1),
    );
    Scenario::load(folder.path("tiny.toml")).unwrap()
}

fn requests(scenario: &Scenario, mislabel: f64, count: usize) -> Vec<Request> {
    let (mix, mut rng) = (Mix::new(scenario, mislabel), fastrand::Rng::with_seed(3));
    (0..count).map(|_| mix.draw(0, &mut rng)).collect()
}

/// Runs a request on a plain table, as the paper words it.
fn model(table: &mut [Option<u32>], scenario: &Scenario, request: Request) -> u32 {
    let class = request.class(scenario);
    let full = request.reads(class).filter_map(|key| table[key]).count() as u32;
    for key in request.updates(class) {
        table[key] = if table[key].is_some() {
            None
        } else {
            Some(full ^ key as u32)
        };
    }
    full
}

#[test]
fn every_table_and_mode_does_what_a_plain_array_does() {
    let scenario = tiny();
    let tables = [
        (TableKind::Array, Reads::Single),
        (TableKind::Array, Reads::Batched),
        (TableKind::Map, Reads::Single),
    ];
    for ((kind, reads), policy) in tables
        .into_iter()
        .flat_map(|it| [(it, Policy::Du), (it, Policy::Sm)])
    {
        let service = Table::service(&scenario, kind, reads);
        let replica = Replica::builder(service)
            .oracle(policy.build())
            .local()
            .unwrap();
        let mut plain: Vec<_> = (0..scenario.size).map(Table::first_value).collect();
        assert_eq!(plain.iter().flatten().count(), scenario.size / 2);
        for request in requests(&scenario, 0.0, 200) {
            let full = match request.class(&scenario).is_read_only() {
                true => replica.execute(Get(request)),
                false => replica.execute(Put(request)),
            };
            assert_eq!(
                full,
                Ok(model(&mut plain, &scenario, request)),
                "{kind:?} {reads:?} {policy}"
            );
        }
        assert_eq!(
            replica.read(Table::digest),
            Table::digest_of(plain.into_iter())
        );
    }
}

#[test]
fn the_digest_tells_apart_empty_zero_and_order() {
    let tables = [
        [None, None],
        [Some(0), None],
        [None, Some(0)],
        [Some(1), Some(2)],
        [Some(2), Some(1)],
    ];
    let digests = tables.map(|table| Table::digest_of(table.into_iter()));
    assert_eq!(std::collections::HashSet::from(digests).len(), tables.len());
}

#[test]
fn keys_cover_their_range_and_contiguous_ones_wrap_in_it() {
    let scenario = tiny();
    let request = requests(&scenario, 0.0, 1)[0];
    let draw = |class: usize, count: usize| {
        let mut class = scenario.classes()[class].clone();
        (class.reads, class.updates) = (count / 2, count / 2);
        let keys = request.reads(&class).chain(request.updates(&class));
        keys.collect::<Vec<_>>()
    };
    let random: std::collections::BTreeSet<_> = draw(1, 1000).into_iter().collect();
    assert_eq!(random, (0..20).collect());
    let mut contiguous = draw(2, 1980);
    let first = contiguous.iter().position(|&key| key == 20).unwrap();
    contiguous.rotate_left(first);
    assert_eq!(contiguous, (20..2000).collect::<Vec<_>>());
}

#[test]
fn classes_follow_their_weights_and_only_updates_are_mislabelled() {
    let scenario = Scenario::load("complex").unwrap();
    let all = requests(&scenario, 0.3, 200_000);
    let (reads, updates): (Vec<&Request>, Vec<_>) = all
        .iter()
        .partition(|it| it.class(&scenario).is_read_only());
    assert!(
        (19_000..21_000).contains(&updates.len()),
        "{}",
        updates.len()
    );
    assert!(reads.iter().all(|it| it.label() == 0) && updates.iter().all(|it| it.label() != 0));
    let wrong = updates
        .iter()
        .filter(|it| scenario.classes()[it.label()] != *it.class(&scenario));
    let share = wrong.count() as f64 / updates.len() as f64;
    assert!((0.285..0.315).contains(&share), "{share}");
}
