//! Requests that a producer has numbered. Each is run once, and a repeat gets the first answer.
//!
//! Every function here takes `None` for a request that has no producer, and then does nothing.

use tallystream_proto::{
    Level,
    v1::{Ack, Producer},
};

use super::Planner;
use crate::{
    machine::{Damage, Draft, Failure, calls::Outcome},
    stream::{
        dedup::session::{Numbered, Recalled, Session},
        state::Stream,
    },
};

impl Planner<'_> {
    /// The request that `producer` has numbered. Its `fingerprint` is taken only if it can be
    /// stored.
    pub(super) fn numbered(
        &self,
        producer: Producer,
        fingerprint: impl FnOnce() -> u32,
    ) -> Numbered {
        let has_fingerprints = self.stream.cx.cluster_level() >= Level::TWO;
        Numbered {
            producer,
            fingerprint: has_fingerprints.then(fingerprint),
        }
    }

    /// The first answer to `request`, if it has had one. A refusal says why that cannot be told.
    pub(super) fn recall(
        &mut self,
        request: Option<Numbered>,
    ) -> Result<Option<Recalled>, Failure> {
        let Some(request) = request else {
            return Ok(None);
        };
        let Stream { cx, producers, .. } = &mut self.stream;
        let session = producers.session(&cx.draft, &request.producer)?;
        session.recall(&cx.draft, request)
    }

    /// Whether `producer` has an earlier sequence that may yet come.
    pub(super) fn is_ahead_of_its_turn(&mut self, producer: &Producer) -> Result<bool, Damage> {
        let Stream { cx, producers, .. } = &mut self.stream;
        let session = Failure::split(producers.session(&cx.draft, producer))?;
        Ok(session.is_ok_and(|session| session.awaits_any_below(producer.sequence)))
    }

    pub(super) fn remember_ack(
        &mut self,
        request: Option<Numbered>,
        ack: &Ack,
    ) -> Result<(), Damage> {
        let Some(request) = request else {
            return Ok(());
        };
        self.with_session(request, |session, draft| {
            session.remember_ack(draft, request, ack)
        })
    }

    pub(super) fn remember_outcome(
        &mut self,
        request: Option<Numbered>,
        outcome: &Outcome,
    ) -> Result<(), Damage> {
        let Some(request) = request else {
            return Ok(());
        };
        self.with_session(request, |session, draft| {
            session.remember_outcome(draft, request, outcome)
        })
    }

    /// Lets `remember` keep the answer to `request`, unless its producer has expired.
    fn with_session(
        &mut self,
        request: Numbered,
        remember: impl FnOnce(&mut Session, &mut Draft<'_>),
    ) -> Result<(), Damage> {
        let Stream { cx, producers, .. } = &mut self.stream;
        if request.fingerprint.is_some() {
            cx.use_level(Level::TWO);
        }
        if let Ok(session) = Failure::split(producers.session(&cx.draft, &request.producer))? {
            remember(session, &mut cx.draft);
        }
        Ok(())
    }
}
