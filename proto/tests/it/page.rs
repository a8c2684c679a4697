//! A page of a scan is written as the generated types write it.

use dadtkv_core::{Item, Key, Value, Version};
use dadtkv_proto::{v1, wire};
use proptest::collection::vec;
use proptest::prelude::*;
use prost::Message;

use crate::samples::{config, id, number, text};

fn item() -> impl Strategy<Value = (Key, Item)> {
    let value = prop_oneof![
        any::<i64>().prop_map(Value::from),
        prop_oneof![0..200_usize, 16_380..16_390_usize].prop_map(|size| Value::from(vec![7; size])),
    ];
    (text(), value, number(), id()).prop_map(|(key, value, version, writer)| {
        (key.into(), Item { value, version: Version(version), writer })
    })
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_page_is_written_as_prost_writes_it(items in vec(item(), 0..4)) {
        let generated = items.iter().map(|(key, item)| v1::ScannedItem::new(key, item)).collect();
        let generated = v1::ScanResponse { items: generated, ..Default::default() };
        prop_assert!(wire::write_page(&items).concat() == generated.encode_to_vec());
    }
}
