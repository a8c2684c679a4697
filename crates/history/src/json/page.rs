//! The JSON form of a query, and of the line with a call's details.

use dadtkv_core::{Details, Item, Key, Page, Projection, Query, Summary, TransactionId, Version};
use serde::{Deserialize, Serialize};

use super::call::JsonRange;
use super::end::JsonItem;
use super::{Misfit, id_text};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct JsonQuery {
    range: JsonRange,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    reverse: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    limit: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    only: Option<JsonOnly>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum JsonOnly {
    Keys,
    Count,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct JsonDetails {
    #[serde(with = "id_text")]
    id: TransactionId,
    #[serde(skip_serializing_if = "Option::is_none")]
    page: Option<JsonPage>,
    #[serde(skip_serializing_if = "Option::is_none")]
    deleted: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reads: Option<Vec<Option<JsonItem>>>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct JsonPage {
    covered: JsonRange,
    count: u64,
    latest: Version,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    items: Vec<(Key, JsonItem)>,
}

impl TryFrom<Query> for JsonQuery {
    type Error = Misfit;

    fn try_from(Query { range, is_reverse, projection, limit, .. }: Query) -> Result<Self, Misfit> {
        let only = match projection {
            Projection::Items => None,
            Projection::Keys => Some(JsonOnly::Keys),
            Projection::Count => Some(JsonOnly::Count),
            _ => return Err("the history format has no such query"),
        };
        Ok(JsonQuery { range: range.into(), reverse: is_reverse, limit, only })
    }
}

impl From<JsonQuery> for Query {
    fn from(JsonQuery { range, reverse, limit, only }: JsonQuery) -> Self {
        let mut query = match only {
            None => Query::forward(range.into()),
            Some(JsonOnly::Keys) => Query::forward(range.into()).keys_only(),
            Some(JsonOnly::Count) => Query::count(range.into()),
        };
        (query.is_reverse, query.limit) = (reverse, limit);
        query
    }
}

impl JsonDetails {
    pub(super) fn new(id: TransactionId, Details { page, deleted, reads_at_abort, .. }: Details) -> Self {
        let page = page.map(|Page { items, covered, summary: Summary { count, latest }, .. }| {
            let items = items.into_iter().map(|(key, item)| (key, item.into())).collect();
            JsonPage { covered: covered.into(), count, latest, items }
        });
        let reads =
            reads_at_abort.map(|reads| reads.into_iter().map(|item| item.map(JsonItem::from)).collect());
        JsonDetails { id, page, deleted, reads }
    }
}

impl From<JsonDetails> for (TransactionId, Details) {
    fn from(JsonDetails { id, page, deleted, reads }: JsonDetails) -> Self {
        let mut details = Details::default();
        details.deleted = deleted;
        details.reads_at_abort =
            reads.map(|reads| reads.into_iter().map(|item| item.map(Item::from)).collect());
        details.page = page.map(|JsonPage { covered, count, latest, items }| {
            let mut page = Page::of_count(covered.into(), Summary { count, latest });
            page.items = items.into_iter().map(|(key, item)| (key, item.into())).collect();
            page
        });
        (id, details)
    }
}
