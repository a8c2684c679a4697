//! The items of a `ScanResponse` or of a `Page`, which both have them in the field 3.

use bytes::Bytes;
use dadtkv_core::{Item, Key, Value};

use super::fields::{Writer, nested_bytes, value_bytes};
use super::response::item_bytes;

/// A value of this size is a part of its own. A smaller one costs less to copy.
const SHARED_VALUE_BYTES: usize = 16 << 10;

/// The size of a `ScannedItem`.
pub(super) fn scanned_bytes((key, item): &(Key, Item)) -> usize {
    (if key.as_str().is_empty() { 0 } else { nested_bytes(key.as_str().len()) })
        + nested_bytes(item_bytes(item))
}

/// Appends one item. `share` is offered the bytes of its value, and says whether it has seen to them.
pub(super) fn write_scanned(
    pair @ (key, item): &(Key, Item),
    message: &mut Vec<u8>,
    mut share: impl FnMut(&mut Vec<u8>, &Bytes) -> bool,
) {
    let mut writer = Writer(message);
    writer.nested(3, scanned_bytes(pair));
    if !key.as_str().is_empty() {
        writer.bytes(1, key.as_str().as_bytes());
    }
    writer.nested(2, item_bytes(item));
    if let Value::Bytes(bytes) = &item.value {
        writer.nested(1, value_bytes(&item.value));
        writer.nested(2, bytes.len());
        if !share(writer.0, bytes) {
            writer.0.extend_from_slice(bytes);
        }
    } else {
        writer.value(1, &item.value);
    }
    writer.nonzero(2, item.version.0);
    writer.id(3, item.writer);
}

/// The `ScanResponse` that has `items`, in parts that are to be sent end to end. Large values are not copied.
pub fn write_page(items: &[(Key, Item)]) -> Vec<Bytes> {
    let (mut parts, mut part) = (Vec::new(), Vec::new());
    for item in items {
        write_scanned(item, &mut part, |before, bytes| {
            let is_large = bytes.len() >= SHARED_VALUE_BYTES;
            parts.extend(
                is_large.then(|| [std::mem::take(before).into(), bytes.clone()]).into_iter().flatten(),
            );
            is_large
        });
    }
    parts.push(part.into());
    parts
}
