//! Tells when a client has moved to another TM.

use std::collections::{BTreeMap, BTreeSet};

use dadtkv_scenario::Cluster;

/// The TMs that one client uses. It keeps to one of each partition, and tries several to find those. So a move is only
/// what follows a trouble: leaving that TM, and coming back to it.
pub(super) struct Route {
    last: String,
    /// The last TM of each partition.
    by_partition: BTreeMap<Option<String>, String>,
    /// What has gone wrong at each TM since the client last finished a transaction or changed its TM.
    troubles: BTreeMap<String, String>,
    /// The TMs that the client has left, and has not come back to.
    left: BTreeSet<String>,
}

impl Route {
    pub(super) fn new(cluster: &Cluster, first: &str) -> Self {
        let (by_partition, troubles, left) = Default::default();
        let mut route = Route { last: first.to_owned(), by_partition, troubles, left };
        route.handle_served(cluster, first);
        route
    }

    /// Returns whether the trouble is news.
    pub(super) fn handle_trouble(&mut self, tm: &str, trouble: &str) -> bool {
        self.troubles.insert(tm.to_owned(), trouble.to_owned()).is_none_or(|earlier| earlier != trouble)
    }

    pub(super) fn handle_finished(&mut self) {
        self.troubles.clear();
    }

    /// Gives the move in words, if an answer from `tm` is one.
    pub(super) fn handle_served(&mut self, cluster: &Cluster, tm: &str) -> Option<String> {
        let (last, troubles) =
            (std::mem::replace(&mut self.last, tm.to_owned()), std::mem::take(&mut self.troubles));
        let neighbour = self.by_partition.insert(cluster.server(tm)?.partition.clone(), tm.to_owned());
        let is_return = self.left.remove(tm);
        let earlier = Vec::from_iter([last].into_iter().chain(neighbour).filter(|earlier| earlier != tm));
        match earlier.iter().find_map(|from| troubles.get_key_value(from)) {
            Some((from, trouble)) => {
                self.left.insert(from.clone());
                Some(format!("moves from {from} to {tm}, because {from} {trouble}"))
            }
            None => {
                earlier.last().filter(|_| is_return).map(|from| format!("moves back from {from} to {tm}"))
            }
        }
    }
}
