//! The kinds of numbers in a stream. Each is a `u64` on the wire, and a type of its own here.

use crate::machine::Direction;

crate::number_type! {
    /// A message's place in its stream, counted from 1. Zero is the place before the first message.
    pub struct Seq;
}

impl Seq {
    pub const FIRST: Self = Self(1);

    /// The sequence after this one. Callers can ask for any, so it stops at [`Self::MAX`].
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// The sequence before this one. It stops at zero.
    pub fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }

    /// How many sequences this one lies after `earlier`, or zero if it does not.
    pub fn distance_from(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }

    /// The neighbouring sequence in `direction`.
    pub fn step(self, direction: Direction) -> Self {
        match direction {
            Direction::Forward => self.next(),
            Direction::Backward => self.previous(),
        }
    }
}

crate::number_type! {
    /// A delivery's place among all that one consumer has made, counted from 1.
    pub struct ConsumerSeq;
}

crate::number_type! {
    /// Tells a consumer from any other that has had its name.
    pub struct ConsumerId;
}

crate::number_type! {
    /// Tells a kind of window from any other that its stream has had, even of the same length.
    pub struct WindowId;
}

crate::number_type! {
    /// The id that a stream has issued to a producer.
    pub struct ProducerId;
}

crate::number_type! {
    /// Tells one life of a stream from all others in any cluster. A stream that is deleted and made
    /// again, or restored, has a new one. In `per_node` mode each node has its own. Zero means
    /// none.
    pub struct Incarnation;
}
