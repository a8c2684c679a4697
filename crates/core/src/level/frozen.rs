//! Converts between the frozen types of level 1 and the current ones.

use std::sync::Arc;

use crate::membership::{Amendment, Membership};
use crate::{
    AbortCause, Access, Age, Frontier, Generation, Item, Key, KeyRange, LmId, LogId, Outcome, PartitionId,
    Position, Response, ServerId, Summary, TmId, Transaction, TransactionId, Value, Version,
};

/// A type of level 1.
pub(crate) trait Frozen: Sized {
    type Current;

    fn to_current(&self) -> Self::Current;

    /// Panics if `current` has something that only a later level can say.
    fn of_current(current: &Self::Current) -> Self;
}

/// Declares types that level 1 shares with the current level. Their serde form is level 1's, so one that has to grow
/// first needs a frozen copy of its own.
macro_rules! unchanged {
    ($($type:ty),*) => {$(
        impl $crate::level::frozen::Frozen for $type {
            type Current = Self;

            fn to_current(&self) -> Self {
                self.clone()
            }

            fn of_current(current: &Self) -> Self {
                current.clone()
            }
        }
    )*};
}

/// Pairs a type of level 1 with the current one, field by field. The variants after `later` have no form at level 1.
/// Nor have the optional fields after a `;`, which level 1 leaves out.
macro_rules! frozen {
    (struct $old:ty => $new:ty { $($([$old_field:ident])? $field:ident),* $(; $($added:ident),*)? }) => {
        impl $crate::level::frozen::Frozen for $old {
            type Current = $new;

            fn to_current(&self) -> $new {
                let Self { $($($old_field:)? $field),* } = self;
                Self::Current { $($field: $field.to_current(),)* $($($added: None),*)? }
            }

            fn of_current(Self::Current { $($field,)* $($($added: _),*)? }: &$new) -> Self {
                $(let $field = $crate::level::frozen::Frozen::of_current($field);)*
                Self { $($($old_field:)? $field),* }
            }
        }
    };
    (enum $old:ty => $new:ty {
        $($old_variant:ident => $variant:ident
            $(($($item:ident),*))? $({ $($([$old_field:ident])? $field:ident),* $(; $($added:ident),*)? })?,)*
    } $(later $($later:ident),*)?) => {
        impl $crate::level::frozen::Frozen for $old {
            type Current = $new;

            fn to_current(&self) -> $new {
                type Current = $new;
                match self {$(
                    Self::$old_variant $(($($item),*))? $({ $($($old_field:)? $field),* })? => {
                        Current::$variant $(($($item.to_current()),*))?
                            $({ $($field: $field.to_current(),)* $($($added: None),*)? })?
                    }
                )*}
            }

            fn of_current(current: &$new) -> Self {
                type Current = $new;
                match current {
                    $(Current::$variant $(($($item),*))? $({ $($field,)* $($($added: _),*)? })? => {
                        $($(let $item = $crate::level::frozen::Frozen::of_current($item);)*)?
                        $($(let $field = $crate::level::frozen::Frozen::of_current($field);)*)?
                        Self::$old_variant $(($($item),*))? $({ $($($old_field:)? $field),* })?
                    })*
                    $($(Current::$later { .. } => panic!("{current:?} has no form at level 1"),)*)?
                }
            }
        }
    };
}

pub(crate) use {frozen, unchanged};

unchanged!(
    bool, u32, u64, AbortCause, Access, Age, Amendment, Frontier, Generation, Item, Key, KeyRange, LmId,
    LogId
);
unchanged!(Membership, PartitionId, Position, ServerId, Summary, TmId, Transaction, TransactionId);
unchanged!(Value, Version);

/// Only a transaction with extensions has details, and level 1 runs none.
impl Frozen for Outcome {
    type Current = Response;

    fn to_current(&self) -> Response {
        self.clone().into()
    }

    fn of_current(current: &Response) -> Self {
        current.outcome.clone()
    }
}

/// Implements [`Frozen`] for a container, given a function that maps its contents.
macro_rules! container {
    ($type:ident, |$from:ident, $convert:ident| $mapped:expr) => {
        impl<T: Frozen> Frozen for $type<T> {
            type Current = $type<T::Current>;

            fn to_current(&self) -> Self::Current {
                let ($from, $convert) = (self, T::to_current);
                $mapped
            }

            fn of_current(current: &Self::Current) -> Self {
                let ($from, $convert) = (current, T::of_current);
                $mapped
            }
        }
    };
}

container!(Vec, |items, convert| items.iter().map(convert).collect());
container!(Option, |item, convert| item.as_ref().map(convert));
container!(Box, |item, convert| Box::new(convert(item)));
container!(Arc, |item, convert| Arc::new(convert(item)));

impl<A: Frozen, B: Frozen> Frozen for (A, B) {
    type Current = (A::Current, B::Current);

    fn to_current(&self) -> Self::Current {
        (self.0.to_current(), self.1.to_current())
    }

    fn of_current((a, b): &Self::Current) -> Self {
        (A::of_current(a), B::of_current(b))
    }
}

impl<T: Frozen, E: Frozen> Frozen for Result<T, E> {
    type Current = Result<T::Current, E::Current>;

    fn to_current(&self) -> Self::Current {
        self.as_ref().map(T::to_current).map_err(E::to_current)
    }

    fn of_current(current: &Self::Current) -> Self {
        current.as_ref().map(T::of_current).map_err(E::of_current)
    }
}
