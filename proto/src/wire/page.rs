//! The `ScanResponse` that has a page of items.

use bytes::Bytes;
use dadtkv_core::{Item, Key, Value};

use super::fields::{Writer, nested_bytes, value_bytes};
use super::response::item_bytes;

/// A value of this size is a part of its own. A smaller one costs less to copy.
const SHARED_VALUE_BYTES: usize = 16 << 10;

/// The message that has `items`, in parts that are to be sent end to end. Large values are not copied.
pub fn write_page(items: &[(Key, Item)]) -> Vec<Bytes> {
    let (mut parts, mut part) = (Vec::new(), Vec::new());
    for (key, item) in items {
        let (key, size_bytes) = (key.as_str().as_bytes(), item_bytes(item));
        let key_bytes = if key.is_empty() { 0 } else { nested_bytes(key.len()) };
        let mut writer = Writer(&mut part);
        writer.nested(3, key_bytes + nested_bytes(size_bytes));
        if !key.is_empty() {
            writer.bytes(1, key);
        }
        writer.nested(2, size_bytes);
        match &item.value {
            Value::Bytes(bytes) if bytes.len() >= SHARED_VALUE_BYTES => {
                writer.nested(1, value_bytes(&item.value));
                writer.nested(2, bytes.len());
                parts.extend([std::mem::take(writer.0).into(), bytes.clone()]);
            }
            value => writer.value(1, value),
        }
        writer.nonzero(2, item.version.0);
        writer.id(3, item.writer);
    }
    parts.push(part.into());
    parts
}
