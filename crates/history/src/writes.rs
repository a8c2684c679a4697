//! What a list of puts, adds and deletes comes to, worked out without knowing what the keys hold.

/// A value whose bytes are in [`History::values`](crate::History).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Datum {
    Integer(i64),
    Bytes(u32),
}

/// What one or more changes do to a key.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Net {
    /// The changes leave this value, whatever the key held. `None` is a deletion.
    Set(Option<Datum>),
    /// The changes add this amount to what the key held.
    Add(i128),
}

/// All that a transaction does to one key.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Write {
    pub(crate) key: u32,
    pub(crate) net: Net,
}

/// An add that may abort its transaction.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Add {
    pub(crate) key: u32,
    pub(crate) risk: Risk,
    pub(crate) bounds: Bounds,
}

/// The least and the greatest total that an add may leave.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    pub(crate) min: i64,
    pub(crate) max: i64,
}

impl Bounds {
    pub(crate) const NONE: Bounds = Bounds { min: i64::MIN, max: i64::MAX };

    fn check(self, total: i64) -> Result<i64, Failure> {
        if self.min <= total && total <= self.max { Ok(total) } else { Err(Failure::OutOfBounds) }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Risk {
    /// The add must find room for this sum, of itself and the adds before it, on top of what the key held.
    Sum(i128),
    /// The add follows a put or a delete of its own transaction, and always fails.
    Certain(Failure),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    Overflow,
    NotAnInteger,
    OutOfBounds,
}

/// Applies single changes in order. Returns the writes by key, and the adds in their own order.
pub(crate) fn combine(changes: Vec<(Write, Bounds)>) -> (Vec<Write>, Vec<Add>) {
    let mut changes: Vec<_> = changes.into_iter().enumerate().collect();
    changes.sort_unstable_by_key(|&(place, (change, _))| (change.key, place));
    let (mut writes, mut adds) = (Vec::new(), Vec::new());
    for changes in changes.chunk_by(|(_, (one, _)), (_, (other, _))| one.key == other.key) {
        let (key, mut net) = (changes[0].1.0.key, Net::Add(0));
        for &(place, (change, bounds)) in changes {
            match (net, change.net) {
                (_, Net::Set(_)) => net = change.net,
                (Net::Add(sum), Net::Add(amount)) => {
                    net = Net::Add(sum + amount);
                    adds.push((place, Add { key, risk: Risk::Sum(sum + amount), bounds }));
                }
                (Net::Set(held), Net::Add(amount)) => {
                    match add(held, amount).and_then(|total| bounds.check(total)) {
                        Ok(integer) => net = Net::Set(Some(Datum::Integer(integer))),
                        Err(failure) => adds.push((place, Add { key, risk: Risk::Certain(failure), bounds })),
                    }
                }
            }
        }
        writes.push(Write { key, net });
    }
    adds.sort_unstable_by_key(|&(place, _)| place);
    (writes, adds.into_iter().map(|(_, add)| add).collect())
}

/// What an add leaves in a key that held `held`.
pub(crate) fn add(held: Option<Datum>, amount: i128) -> Result<i64, Failure> {
    match held.unwrap_or(Datum::Integer(0)) {
        Datum::Integer(integer) => (i128::from(integer) + amount).try_into().map_err(|_| Failure::Overflow),
        Datum::Bytes(_) => Err(Failure::NotAnInteger),
    }
}
