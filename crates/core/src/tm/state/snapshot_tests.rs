//! What a snapshot of a store costs.

use super::store::Store;
use crate::tm::format::{Chunk, Stored};
use crate::{Item, KeyRange, TmId, Version};

const VALUE_BYTES: usize = 100_000;

fn write(store: &mut Store, keys: std::ops::Range<u32>, version: u64) {
    let item =
        || Item { value: vec![0; VALUE_BYTES].into(), version: Version(version), writer: Default::default() };
    store.absorb(Chunk::Items(
        keys.map(|n| (format!("{n:02}").into(), Stored::logged_at(item(), None, TmId(0), Version(version))))
            .collect(),
    ));
}

#[test]
fn a_snapshot_costs_only_the_values_that_the_store_has_let_go() {
    let mut store = Store::default();
    write(&mut store, 0..50, 1);
    let snapshot = store.snapshot(KeyRange::prefix("1"));
    let unshared = |store: &Store| snapshot.unshared_bytes(&store.snapshot(KeyRange::all()));
    assert_eq!(unshared(&store), 0);
    (2..9).for_each(|version| write(&mut store, 20..23, version));
    write(&mut store, 50..60, 1);
    assert_eq!(unshared(&store) / VALUE_BYTES, 3);
    // A peer's checkpoint brings the same versions in other memory.
    write(&mut store, 0..50, 1);
    assert_eq!(unshared(&store), snapshot.size_bytes());
}

#[test]
fn a_digest_stops_once_it_is_not_wanted() {
    let (mut store, mut asked) = (Store::default(), 0);
    write(&mut store, 0..10, 1);
    let digest = store.digest_while(|| {
        asked += 1;
        asked < 3
    });
    assert_eq!((digest, asked), (None, 3));
}
