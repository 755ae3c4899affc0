//! Calls on a group, each with a reply type of its own.
//!
//! Between nodes, and in stored replies, all calls share four messages: a [`Command`] gets an
//! [`Outcome`], and a [`Query`] gets an [`Answer`]. Those are released encodings, and a field such
//! as `Outcome.number` means something different for each command. So only the declarations made
//! with [`calls!`](crate::calls) and [`replies!`](crate::replies) say which field holds what. All
//! other code works with the declared types.

use std::{fmt, time::Duration};

use bytes::Bytes;
pub use tallystream_proto::peer::{Answer, Command, Outcome, Query};
use tallystream_proto::{
    peer::{Digest, Export},
    v1::{Error, Reason},
};

/// How long one query waits for something to report. A reader that waits longer asks again.
pub const READ_WAIT: Duration = Duration::from_secs(2);

/// A message that carries replies: an [`Outcome`] or an [`Answer`].
pub trait Envelope: Default {
    fn refusal(&mut self) -> &mut Option<Error>;

    /// The envelope of a call that was refused as a whole.
    fn refused(refusal: Error) -> Self {
        let mut envelope = Self::default();
        *envelope.refusal() = Some(refusal);
        envelope
    }
}

impl Envelope for Outcome {
    fn refusal(&mut self) -> &mut Option<Error> {
        &mut self.refusal
    }
}

impl Envelope for Answer {
    fn refusal(&mut self) -> &mut Option<Error> {
        &mut self.refusal
    }
}

/// The reply to one kind of call, which travels in an `E`.
pub trait Reply<E: Envelope>: Sized {
    /// Moves the reply's fields into `envelope`.
    fn put_into(self, envelope: &mut E);

    /// Moves the reply's fields out of `envelope`.
    fn take_from(envelope: &mut E) -> Self;

    fn encode(self) -> E {
        let mut envelope = E::default();
        self.put_into(&mut envelope);
        envelope
    }

    /// The reply in `envelope`, or the refusal that stands in its place.
    fn decode(mut envelope: E) -> Result<Self, Error> {
        let reply = Self::take_from(&mut envelope);
        match envelope.refusal().take() {
            Some(refusal) => Err(refusal),
            None => Ok(reply),
        }
    }
}

/// The reply that only says "done".
impl<E: Envelope> Reply<E> for () {
    fn put_into(self, _: &mut E) {}

    fn take_from(_: &mut E) {}
}

/// Reads a field of an envelope as `T`. A message that is absent counts as an empty one.
pub trait OrDefault<T> {
    fn or_default(self) -> T;
}

impl<T> OrDefault<T> for T {
    fn or_default(self) -> T {
        self
    }
}

impl<T: Default> OrDefault<T> for Option<T> {
    fn or_default(self) -> T {
        self.unwrap_or_default()
    }
}

/// Declares reply types. Each field names, after `=`, the field of the envelope that carries it.
#[macro_export]
macro_rules! replies {
    ($(
        $(#[$doc:meta])*
        pub struct $name:ident in $envelope:ty {
            $($(#[$field_doc:meta])* $field:ident: $type:ty = $carrier:ident,)*
        }
    )*) => {$(
        $(#[$doc])*
        #[derive(Debug, Default)]
        pub struct $name {
            $($(#[$field_doc])* pub $field: $type,)*
        }

        impl $crate::machine::calls::Reply<$envelope> for $name {
            fn put_into(self, envelope: &mut $envelope) {
                use $crate::machine::encoding::Field;
                $(envelope.$carrier = Field::into_wire(self.$field).into();)*
            }

            fn take_from(envelope: &mut $envelope) -> Self {
                use $crate::machine::{calls::OrDefault, encoding::Field};
                $(
                    let wire = std::mem::take(&mut envelope.$carrier);
                    let $field = Field::from_wire(OrDefault::or_default(wire));
                )*
                Self { $($field,)* }
            }
        }
    )*};
}

/// Declares calls, by implementing a trait that has a `Reply` type and an `into_kind` method.
///
/// Each line is `Call => Reply: how the call becomes the kind of its command or query;`.
#[macro_export]
macro_rules! calls {
    (impl $trait:ident as $kind:ty; $($call:ty => $reply:ty: $into_kind:expr;)*) => {$(
        impl $trait for $call {
            type Reply = $reply;

            fn into_kind(self) -> $kind {
                let into_kind: fn(Self) -> _ = $into_kind;
                into_kind(self).into()
            }
        }
    )*};
}

replies! {
    /// A hash of a stretch of a group's rows.
    pub struct RowsDigest in Answer {
        /// `None` if the digest was wanted at one index, and the replica was not there in time.
        digest: Option<Digest> = digest,
    }

    /// The next rows of a backup.
    pub struct ExportedRows in Answer {
        /// The request for the rows after these.
        next: Export = export,
        /// Packed changes, to be applied in their order.
        parts: Vec<Bytes> = rows,
    }
}

/// The refusal of a call for which `group` has no rule. `what` is "command" or "query".
pub fn no_such(group: &str, what: &str, kind: Option<&impl fmt::Debug>) -> Error {
    let debugged = kind.map(|kind| format!("{kind:?}")).unwrap_or_default();
    // What follows the kind's name may be a user's data.
    let name = match debugged.split('(').next() {
        None | Some("") => "without a kind",
        Some(name) => name,
    };
    Reason::Unsupported.because(format!("{group} has no {what} {name}"))
}
