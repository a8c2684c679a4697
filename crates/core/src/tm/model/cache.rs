//! Runs each step of each server once.
//!
//! Millions of states of a cluster are made of a few thousand states of its servers. So a cluster's state
//! holds only shared, ready-hashed parts, and a step that was taken before is looked up.

use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Deref;
use std::sync::{Arc, Mutex};

use foldhash::HashMap;

/// A shared value that is compared by its 64-bit hash, as stateright compares whole states.
pub(super) struct Hashed<T> {
    hash: u64,
    value: Arc<T>,
}

impl<T: Hash> Hashed<T> {
    pub(super) fn new(value: T) -> Self {
        let mut hasher = DefaultHasher::new();
        value.hash(&mut hasher);
        Hashed { hash: hasher.finish(), value: Arc::new(value) }
    }
}

impl<T> Hashed<T> {
    /// Adds this value to a set that is kept as a sorted list.
    pub(super) fn add_to(&self, set: &mut Vec<Self>) {
        if let Err(index) = set.binary_search_by_key(&self.hash, |member| member.hash) {
            set.insert(index, self.clone());
        }
    }
}

impl<T> Clone for Hashed<T> {
    fn clone(&self) -> Self {
        Hashed { hash: self.hash, value: self.value.clone() }
    }
}

impl<T> PartialEq for Hashed<T> {
    fn eq(&self, other: &Self) -> bool {
        self.hash == other.hash
    }
}

impl<T> Hash for Hashed<T> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u64(self.hash);
    }
}

impl<T> Deref for Hashed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: fmt::Debug> fmt::Debug for Hashed<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.value.fmt(f)
    }
}

/// A deterministic server. Two that hash alike must behave alike.
pub(super) trait Server: Clone + Hash {
    type Input;
    type Message: Hash;

    /// Takes an input, and returns the messages that it sends.
    fn handle(&mut self, input: &Self::Input) -> Vec<Self::Message>;
}

/// What came of an input.
pub(super) struct Transition<S: Server> {
    pub(super) server: Hashed<S>,
    pub(super) sent: Vec<Hashed<S::Message>>,
}

pub(super) struct Cache<S: Server>(Mutex<Tables<S>>);

struct Tables<S: Server> {
    servers: HashMap<u64, Hashed<S>>,
    transitions: HashMap<(u64, u64), Option<Arc<Transition<S>>>>,
}

impl<S: Server> Cache<S> {
    pub(super) fn new() -> Self {
        Cache(Mutex::new(Tables { servers: HashMap::default(), transitions: HashMap::default() }))
    }

    /// What `server` does with `input`, or `None` if it neither changes nor sends anything.
    pub(super) fn step(&self, server: &Hashed<S>, input: &Hashed<S::Input>) -> Option<Arc<Transition<S>>> {
        let Tables { servers, transitions } = &mut *self.0.lock().expect("no step has panicked");
        let run = || {
            let mut next = S::clone(server);
            let sent: Vec<_> = next.handle(input).into_iter().map(Hashed::new).collect();
            let next = Hashed::new(next);
            let next = servers.entry(next.hash).or_insert(next).clone();
            (next != *server || !sent.is_empty()).then(|| Arc::new(Transition { server: next, sent }))
        };
        transitions.entry((server.hash, input.hash)).or_insert_with(run).clone()
    }
}
