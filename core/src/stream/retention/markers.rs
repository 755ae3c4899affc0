//! The markers that a stream stores by itself.
//!
//! A *marker* is a message which says that a key has no value. One that the server stores must
//! never push out another key's value. So if there is no room for it, it is stored and removed at
//! once, and only watches see it.
//!
//! Outside a bucket, a marker says that the last message of a subject has expired.

use tallystream_proto::{header, kv as proto_kv, v1::KeyOperation};

use super::Store;
use crate::{
    machine::{Damage, Draft},
    stream::{
        Seq, StreamKind, bounds::MARKER_TTL, context::Context, messages::record::NewMessage,
        settings::Limits,
    },
};

impl Store {
    /// Whether the stored message `seq` is a key's value, and not a marker.
    pub fn is_value(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<bool, Damage> {
        let record = self.messages.record(draft, seq)?;
        Ok(record.header(header::KV_OPERATION)?.is_none())
    }

    /// The subject's newest message, unless that is a marker.
    pub fn newest_value(
        &mut self,
        draft: &Draft<'_>,
        subject: &str,
    ) -> Result<Option<Seq>, Damage> {
        match self.messages.newest_on(draft, subject)? {
            Some(seq) if self.is_value(draft, seq)? => Ok(Some(seq)),
            _ => Ok(None),
        }
    }

    /// Removes a message for its age or for a limit. If that ends its subject, and the stream
    /// asks for markers, one takes its place.
    pub(super) fn remove_with_marker(
        &mut self,
        cx: &mut Context<'_>,
        subject: &str,
        seq: Seq,
        cause: KeyOperation,
    ) -> Result<(), Damage> {
        let needs_marker = cx.config.subject_delete_marker_ttl > 0
            && self.ends_subject(cx, subject, seq, cause)?;
        self.remove(cx, subject, seq)?;
        if needs_marker {
            self.leave_marker(cx, subject, cause)?;
        }
        Ok(())
    }

    /// Whether the removal of `seq` is an end of `subject` that a marker should tell of.
    fn ends_subject(
        &mut self,
        cx: &Context<'_>,
        subject: &str,
        seq: Seq,
        cause: KeyOperation,
    ) -> Result<bool, Damage> {
        if cx.kind.is_bucket() {
            return Ok(self.newest_value(&cx.draft, subject)? == Some(seq));
        }
        let is_last = self.messages.history(&cx.draft, subject)?.count == 1;
        let record = self.messages.record(&cx.draft, seq)?;
        let is_marker = record.header(header::MARKER_REASON)?.is_some();
        Ok(cause == KeyOperation::Expired && is_last && !is_marker)
    }

    /// Stores a marker that says why a key is gone.
    pub(super) fn leave_marker(
        &mut self,
        cx: &mut Context<'_>,
        subject: &str,
        cause: KeyOperation,
    ) -> Result<(), Damage> {
        // A mirror has the sequences of its origin, and so can add no message of its own.
        if cx.kind == StreamKind::MirroredBucket {
            return Ok(());
        }
        let ttl = match cx.config.subject_delete_marker_ttl {
            nanos @ 1.. => nanos,
            _ => MARKER_TTL.as_nanos() as i64,
        };
        let ttl = proto_kv::ttl_text(ttl);
        let [expired, evicted] = KeyOperation::MARKER_REASONS;
        let reason = match cause {
            KeyOperation::Evicted => evicted,
            _ => expired,
        };
        let headers = [
            (header::KV_OPERATION, "PURGE"),
            (header::MARKER_REASON, reason),
            (header::ROLLUP, "sub"),
            (header::TTL, &ttl),
        ];
        let headers = if cx.kind.is_bucket() {
            &headers
        } else {
            &headers[1..]
        };
        self.add_marker(cx, &NewMessage::new(subject, headers, &[]))
    }

    /// Whether `marker` fits without any other key losing a message.
    pub fn has_room_for(&self, cx: &Context<'_>, marker: &NewMessage<'_>) -> bool {
        let totals = self.messages.totals();
        Limits::of(cx.config).allow(totals.messages + 1, totals.bytes + marker.stored_bytes())
    }

    /// Stores a marker. If there is no room for it, its key must have no message left.
    pub fn add_marker(
        &mut self,
        cx: &mut Context<'_>,
        marker: &NewMessage<'_>,
    ) -> Result<(), Damage> {
        if self.has_room_for(cx, marker) {
            self.add(cx, marker, "")?;
        } else {
            let (seq, _) = self.messages.append(cx, marker, "")?;
            self.remove(cx, marker.subject, seq)?;
        }
        Ok(())
    }
}
