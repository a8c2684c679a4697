//! Cuts a large parcel into fragments and joins them again, so that urgent parcels can travel between them.
//!
//! `peer.proto` gives their form. The fragments of one parcel all go on one connection, and in order.

use dadtkv_core::limits::MESSAGE_BYTES;
use dadtkv_proto::peer::Parcel;

use crate::limits::FRAGMENT_BYTES;

/// The kind of every fragment but the last.
const FRAGMENT: i32 = 5;
/// What the last fragment adds to the kind of its parcel.
const LAST_FRAGMENT: i32 = 8;

/// A parcel whose fragments are being sent.
pub(crate) struct Fragments {
    rest: Parcel,
    total_bytes: u64,
}

impl Fragments {
    pub(crate) fn of(parcel: Parcel) -> Self {
        Fragments { total_bytes: parcel.payload.len() as u64, rest: parcel }
    }

    /// The next fragment, and those that follow it.
    pub(crate) fn split_first(mut self) -> (Parcel, Option<Self>) {
        if self.rest.payload.len() <= FRAGMENT_BYTES {
            return (Parcel { kind: LAST_FRAGMENT + self.rest.kind, ..self.rest }, None);
        }
        let payload = self.rest.payload.split_to(FRAGMENT_BYTES);
        (Parcel { kind: FRAGMENT, call: self.total_bytes, payload }, Some(self))
    }
}

/// The fragments that have arrived on one connection.
#[derive(Default)]
pub(crate) struct Reassembly(Vec<u8>);

/// The fragments of a parcel add up to more than the largest message.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct TooLarge;

impl Reassembly {
    /// Returns the parcel that is whole with the arrival of `parcel`, if there is one.
    pub(crate) fn accept(&mut self, parcel: Parcel) -> Result<Option<Parcel>, TooLarge> {
        if parcel.kind != FRAGMENT && parcel.kind < LAST_FRAGMENT {
            return Ok(Some(parcel));
        }
        if self.0.len() + parcel.payload.len() > MESSAGE_BYTES {
            return Err(TooLarge);
        }
        if parcel.kind == FRAGMENT && self.0.is_empty() {
            self.0.reserve_exact(parcel.call.min(MESSAGE_BYTES as u64) as usize);
        }
        self.0.extend_from_slice(&parcel.payload);
        Ok((parcel.kind != FRAGMENT).then(|| Parcel {
            kind: parcel.kind - LAST_FRAGMENT,
            call: parcel.call,
            payload: std::mem::take(&mut self.0).into(),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fragments_give_their_parcel_back_though_others_come_between() {
        for bytes in [FRAGMENT_BYTES + 1, 3 * FRAGMENT_BYTES] {
            let whole = Parcel { kind: 1, call: 7, payload: (0..bytes).map(|it| (it % 251) as u8).collect() };
            let (mut rest, mut reassembly) = (Some(Fragments::of(whole.clone())), Reassembly::default());
            while let Some(fragments) = rest {
                assert_eq!(reassembly.accept(Parcel::default()), Ok(Some(Parcel::default())));
                let fragment;
                (fragment, rest) = fragments.split_first();
                assert!(reassembly.accept(fragment) == Ok(rest.is_none().then(|| whole.clone())));
            }
        }
    }

    #[test]
    fn fragments_without_end_are_refused() {
        let fragment = Parcel { kind: FRAGMENT, call: u64::MAX, payload: vec![0; MESSAGE_BYTES / 2].into() };
        let mut reassembly = Reassembly::default();
        assert_eq!(
            [(); 3].map(|()| reassembly.accept(fragment.clone())),
            [Ok(None), Ok(None), Err(TooLarge)]
        );
    }
}
