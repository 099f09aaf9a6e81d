//! The plain tables against a real replica.

use bench_hashtable::{Mix, Put, Reads, Scenario, Table, TableKind};
use htr::Replica;
use htr_stm_core::memory::PREFETCH_DISTANCE;

use super::array::PlainArray;
use super::map::PlainMap;
use super::table::PlainTable;

const SIZE: usize = 1000;

/// Classes that read fewer keys than are prefetched at once, exactly as many, and more.
fn scenario() -> Scenario {
    let mut text = format!("size = {SIZE}\n");
    let distance = PREFETCH_DISTANCE;
    for reads in [0, 1, distance - 1, distance, distance + 1, 3 * distance + 7] {
        text +=
            &format!("[[class]]\nname = 'r{reads}'\nweight = 1\nreads = {reads}\nupdates = 3\n");
        text += &format!("offset = {reads}\n");
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    Scenario::load(file.path()).unwrap()
}

#[test]
fn the_array_gives_the_results_and_the_final_state_of_a_replica() {
    let scenario = scenario();
    for reads in [Reads::Single, Reads::Batched] {
        let service = Table::service(&scenario, TableKind::Array, reads);
        let replica = Replica::builder(service).local().unwrap();
        let array = PlainArray::new(SIZE, reads);
        let (mix, mut rng) = (Mix::new(&scenario, 0.0), fastrand::Rng::with_seed(1));
        for _ in 0..100 {
            let request = mix.draw(0, &mut rng);
            let full = array.execute(&request, request.class(&scenario));
            assert_eq!(full, replica.execute(Put(request)).unwrap(), "{reads:?}");
        }
        let digest = Table::digest_of((0..SIZE).map(|key| array.get(key)));
        assert_eq!(digest, replica.read(Table::digest), "{reads:?}");
    }
}

#[test]
fn the_map_keeps_its_first_keys_and_overwrites_their_values() {
    let (scenario, map) = (scenario(), PlainMap::new(SIZE));
    let (mix, mut rng) = (Mix::new(&scenario, 0.0), fastrand::Rng::with_seed(1));
    for _ in 0..100 {
        let request = mix.draw(0, &mut rng);
        let class = request.class(&scenario);
        let full = map.execute(&request, class);
        let expected = request.reads(class).filter_map(Table::first_value).count();
        assert_eq!(full as usize, expected);
        for key in request.updates(class) {
            let written = Table::first_value(key).map(|_| full ^ key as u32);
            assert_eq!(map.get(key), written);
        }
    }
}
