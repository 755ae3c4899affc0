//! Numbers that cannot be mixed up, and rows whose fields have such types.

use std::time::Duration;

use bytes::Bytes;
use tallystream_proto::{Level, peer, v1};

use super::strict;
use crate::machine::{Damage, nanos_of};

/// A value that a Protocol Buffers message can carry, in the form `Wire`.
pub trait Field {
    type Wire;

    fn into_wire(self) -> Self::Wire;
    fn from_wire(wire: Self::Wire) -> Self;
}

impl<T: Field> Field for Option<T> {
    type Wire = Option<T::Wire>;

    fn into_wire(self) -> Self::Wire {
        self.map(T::into_wire)
    }

    fn from_wire(wire: Self::Wire) -> Self {
        wire.map(T::from_wire)
    }
}

impl<T: Field> Field for Vec<T> {
    type Wire = Vec<T::Wire>;

    fn into_wire(self) -> Self::Wire {
        self.into_iter().map(T::into_wire).collect()
    }

    fn from_wire(wire: Self::Wire) -> Self {
        wire.into_iter().map(T::from_wire).collect()
    }
}

impl Field for Duration {
    type Wire = u64;

    fn into_wire(self) -> u64 {
        nanos_of(self)
    }

    fn from_wire(nanos: u64) -> Self {
        Self::from_nanos(nanos)
    }
}

impl Field for Level {
    type Wire = u32;

    fn into_wire(self) -> u32 {
        self.to_field()
    }

    fn from_wire(field: u32) -> Self {
        Self::from_field(field)
    }
}

impl Field for v1::HoldState {
    type Wire = i32;

    fn into_wire(self) -> i32 {
        self.into()
    }

    fn from_wire(number: i32) -> Self {
        Self::try_from(number).unwrap_or_default()
    }
}

/// Implements [`Field`] for types that are their own form on the wire.
macro_rules! unchanged_on_the_wire {
    ($($type:ty,)*) => {$(
        impl Field for $type {
            type Wire = Self;

            fn into_wire(self) -> Self {
                self
            }

            fn from_wire(wire: Self) -> Self {
                wire
            }
        }
    )*};
}

unchanged_on_the_wire! {
    bool, u8, u32, u64, String, Bytes,
    peer::Digest, peer::Export, peer::Idle, peer::Outcome, peer::StreamRecord, peer::Tally,
    peer::Forward, peer::KeyRange, peer::SumStretch, v1::ImportCountersResponse,
    v1::ConsumerInfo,  v1::Delivery, v1::Error, v1::FollowRequest, v1::FollowResponse,
    v1::Header, v1::Hold, v1::HoldResult,
    v1::KeyEntry, v1::Message, v1::Producer,  v1::StreamConfig, v1::StreamInfo,
    v1::SubjectState, v1::WatchConsumerEventsResponse, v1::WatchKeysResponse, v1::WriteResult,
}

/// Declares a type that wraps a `u64`, so that it cannot be passed where another number is meant.
#[macro_export]
macro_rules! number_type {
    ($(#[$doc:meta])* pub struct $name:ident;) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        impl $name {
            pub const ZERO: Self = Self(0);
            pub const MAX: Self = Self(u64::MAX);
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(&self.0, formatter)
            }
        }

        // The number alone, so that a list of them reads well in an error or in the log.
        impl std::fmt::Debug for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Debug::fmt(&self.0, formatter)
            }
        }

        impl $crate::machine::encoding::Field for $name {
            type Wire = u64;

            fn into_wire(self) -> u64 {
                self.0
            }

            fn from_wire(number: u64) -> Self {
                Self(number)
            }
        }
    };
}

/// A value that is stored as a row of its own. [`stored_row!`](crate::stored_row) declares one.
pub trait StoredRow: Field<Wire: prost::Message + Default> + Clone {
    fn to_row(&self) -> Vec<u8> {
        prost::Message::encode_to_vec(&self.clone().into_wire())
    }

    fn from_row(row: &[u8]) -> Result<Self, Damage> {
        strict::decode(row).map(Self::from_wire)
    }
}

impl<T: Field<Wire: prost::Message + Default> + Clone> StoredRow for T {}

/// Declares a struct that is stored as a Protocol Buffers message.
///
/// Each field has prost's attribute, and may have any type that is a [`Field`]. A field's tag and
/// its encoding are part of the disk format, and never change.
#[macro_export]
macro_rules! stored_row {
    (
        $(#[$attribute:meta])*
        pub struct $name:ident {$(
            $(#[doc = $doc:literal])*
            #[prost($($encoding:tt)*)]
            pub $field:ident: $type:ty,
        )*}
    ) => {
        $(#[$attribute])*
        #[derive(Debug, Clone, Default, PartialEq)]
        pub struct $name {
            $($(#[doc = $doc])* pub $field: $type,)*
        }

        // The message has the struct's name, since errors about unknown fields quote that name.
        const _: () = {
            use $crate::machine::encoding::Field;

            #[derive(prost::Message)]
            pub struct $name {
                $(#[prost($($encoding)*)] $field: <$type as Field>::Wire,)*
            }

            impl Field for self::$name {
                type Wire = $name;

                fn into_wire(self) -> $name {
                    $name { $($field: self.$field.into_wire(),)* }
                }

                fn from_wire(wire: $name) -> Self {
                    Self { $($field: Field::from_wire(wire.$field),)* }
                }
            }
        };
    };
}
