//! The TMs that a client knows, each at its place in the router.

use std::sync::Arc;

use dadtkv_core::retry::Router;

use crate::Endpoint;
use crate::connection::Connection;

#[derive(Debug)]
pub(crate) struct Pool {
    pub(crate) router: Router,
    /// The TMs that the client was given come first. A free place keeps its last connection, so any place can be named.
    pub(crate) connections: Vec<Arc<Connection>>,
    given_count: usize,
}

impl Pool {
    pub(crate) fn new(endpoints: Vec<Endpoint>, home: usize) -> Self {
        let (given_count, router) = (endpoints.len(), Router::new(endpoints.len(), home));
        Pool {
            router,
            connections: endpoints.into_iter().map(Connection::new).map(Arc::new).collect(),
            given_count,
        }
    }

    pub(crate) fn is_given(&self, tm: usize) -> bool {
        tm < self.given_count
    }

    /// Each TM with its place, beginning at the place `first` or else at the next.
    pub(crate) fn lap(&self, first: usize) -> Vec<(usize, Arc<Connection>)> {
        let mut places = Vec::from_iter(self.router.in_turn());
        places.sort_unstable_by_key(|&tm| (tm < first, tm));
        places.into_iter().map(|tm| (tm, self.connections[tm].clone())).collect()
    }

    pub(crate) fn has(&self, endpoint: &Endpoint) -> bool {
        self.router.in_turn().any(|tm| self.connections[tm].endpoint().has_address_of(endpoint))
    }

    pub(crate) fn add(&mut self, endpoint: Endpoint) {
        let (tm, connection) = (self.router.add(), Arc::new(Connection::new(endpoint)));
        match self.connections.get_mut(tm) {
            Some(free) => *free = connection,
            None => self.connections.push(connection),
        }
    }

    /// Removes the discovered TMs that `keeps` refuses. Each one's connection closes once its calls have ended.
    pub(crate) fn retain(&mut self, keeps: impl Fn(&Endpoint) -> bool) {
        for (tm, connection) in self.lap(0) {
            if !self.is_given(tm) && !keeps(connection.endpoint()) {
                self.router.remove(tm);
                self.connections[tm] = Arc::new(Connection::new(connection.endpoint().clone()));
            }
        }
    }
}
