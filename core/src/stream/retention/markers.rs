//! The markers that the server stores by itself.
//!
//! None may push out a value. One that has no room is stored and removed at once, which a watch still sees.

use tallystream_proto::{header, kv, v1::KeyOperation};

use crate::stream::{Damage, Seq, bounds::MARKER_TTL, record::NewMessage, state::Stream};

impl Stream<'_> {
    /// Removes a message for its age or for a limit. If that is the end of a key, the bucket may ask for a marker.
    pub fn remove_by_limit(&mut self, subject: &str, seq: Seq, cause: KeyOperation) -> Result<(), Damage> {
        let is_marked = self.config.subject_delete_marker_ttl > 0 && self.newest_value(subject)? == Some(seq);
        self.remove(subject, seq)?;
        if is_marked { self.leave_marker(subject, cause) } else { Ok(()) }
    }

    /// Says why a key is gone. A mirror has its origin's sequences, and so can add nothing.
    pub(super) fn leave_marker(&mut self, subject: &str, cause: KeyOperation) -> Result<(), Damage> {
        if self.config.mirror.is_some() {
            return Ok(());
        }
        let ttl = Some(self.config.subject_delete_marker_ttl).filter(|ttl| *ttl > 0);
        let (ttl, is_evicted) =
            (kv::ttl_text(ttl.unwrap_or(MARKER_TTL.as_nanos() as i64)), cause == KeyOperation::Evicted);
        let headers = [
            (header::KV_OPERATION, "PURGE"),
            (header::MARKER_REASON, KeyOperation::MARKER_REASONS[usize::from(is_evicted)]),
            (header::ROLLUP, "sub"),
            (header::TTL, &ttl),
        ];
        self.store_marker(&NewMessage { subject, headers: &headers, body: &[], mirrored: None })
    }

    /// Whether `marker` can be added with nothing but its own key's oldest entry giving way.
    pub(super) fn has_room_for(&self, marker: &NewMessage<'_>) -> bool {
        let limits = self.limits();
        self.head.messages < limits.messages && self.head.bytes + marker.stored_bytes() <= limits.bytes
    }

    /// If there is no room, the key must have no entry left.
    pub(super) fn store_marker(&mut self, marker: &NewMessage<'_>) -> Result<(), Damage> {
        if self.has_room_for(marker) {
            return self.store(marker, "", false).map(drop);
        }
        let (seq, _) = self.append(marker, "")?;
        self.remove(marker.subject, seq)
    }
}
