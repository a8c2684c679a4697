//! Spares a forwarded page the way back of its values.
//!
//! Every TM is a replica, so the sender of a forward mostly has the page already, and lacks only the proof that it is the
//! latest. It names the keys and versions that it has. A key never has one version twice, so if the holder finds the same,
//! the values are the same too.

use std::sync::Arc;

use super::request::Request;
use crate::limits::Limits;
use crate::tm::state::Store;
use crate::{Item, Key, Projection, Response};

impl Request {
    /// Keeps the items that `store` has for the page of this read, and names them in the forward, if their values are large
    /// enough to be worth it.
    pub(super) fn offer_own_page(&mut self, limits: &Limits, store: &Store) {
        let transaction = &self.work.transaction;
        let query = transaction.extensions().page.as_ref().filter(|it| it.projection == Projection::Items);
        let Some(query) = query.filter(|_| transaction.is_read_only() && self.work.step.is_none()) else {
            return;
        };
        let items = query
            .page_of(
                store.items_in(query.range.clone(), query.is_reverse).map(|(key, item)| (key.clone(), item)),
            )
            .items;
        let (key_bytes, value_bytes) = items.iter().fold((0, 0), |(keys, values), (key, item)| {
            (keys + key.as_str().len(), values + item.value.size_bytes())
        });
        if value_bytes >= limits.known_page_bytes().max(key_bytes) {
            self.work.known_items =
                Some(items.iter().map(|(key, item)| (key.clone(), item.version)).collect());
            self.own_items = items;
        }
    }

    /// At the holder, takes the items out of the page of `response` if the sender has just those. Returns whether it has.
    pub(super) fn leave_out_known_items(&self, response: &mut Arc<Response>) -> bool {
        let Some((known, page)) = self.work.known_items.as_ref().zip(response.page()) else { return false };
        let is_known = page
            .items
            .iter()
            .map(|(key, item)| (key, item.version))
            .eq(known.iter().map(|(key, version)| (key, *version)));
        if is_known {
            replace_items(response, Vec::new());
        }
        is_known
    }

    /// At the sender, puts back the items that the holder has left out of `response`.
    pub(super) fn put_back_known_items(&mut self, response: &mut Arc<Response>) {
        replace_items(response, std::mem::take(&mut self.own_items));
    }
}

fn replace_items(response: &mut Arc<Response>, items: Vec<(Key, Item)>) {
    if let Some(page) = Arc::make_mut(response).details.as_mut().and_then(|details| details.page.as_mut()) {
        page.items = items;
    }
}
