//! Fences and renewals, of which locks are made.
//!
//! A value's fence is the revision at which it was put. Revisions only rise, so a later holder has a higher fence.

use tallystream_proto::{header, v1::Reason};

use crate::stream::{Damage, Seq, names::quoted, record::NewMessage, rules::Failure, state::Stream, store::HeaderList};

/// The fence of the value at `seq`, which has this `Tally-Fence`.
pub fn fence_of(header: Option<&str>, seq: Seq) -> Seq {
    header.and_then(|text| text.parse().ok()).unwrap_or(seq)
}

impl Stream<'_> {
    /// The subject's newest message, unless that is a marker.
    pub(super) fn newest_value(&mut self, subject: &str) -> Result<Option<Seq>, Damage> {
        let Some(newest) = self.histories.get(&self.draft, subject)?.newest() else { return Ok(None) };
        Ok(self.has_value(newest.seq)?.then_some(newest.seq))
    }

    pub fn check_fence(&mut self, message: &NewMessage<'_>) -> Result<(), Failure> {
        let Some(text) = message.header(header::EXPECTED_FENCE) else { return Ok(()) };
        let malformed = |_| Reason::BadRequest.because(format!("a fence is a revision, not {}", quoted(text)));
        let expected: Seq = text.parse().map_err(malformed)?;
        let found = match self.newest_value(message.subject)? {
            Some(seq) => match fence_of(self.log.record(&self.draft, seq)?.header(header::FENCE)?, seq) {
                fence if fence == expected => return Ok(()),
                fence => format!("the fence {fence}"),
            },
            None => "no value".to_owned(),
        };
        Err(Reason::WrongFence.because(format!("wrong fence: {} has {found}", quoted(message.subject))).into())
    }

    /// Stores the subject's value again, with the headers of `request`.
    pub fn renew(&mut self, request: &NewMessage<'_>) -> Result<Seq, Failure> {
        let is_bare = request.body.is_empty()
            && [header::KV_OPERATION, header::ROLLUP].iter().all(|name| request.header(name).is_none());
        if request.header(header::RENEW) != Some("true") || !is_bare {
            return Err(Reason::BadRequest.because("Tally-Renew must be true, on a put with no value").into());
        }
        let absent = || Reason::KeyNotFound.because(format!("{} has no value to renew", quoted(request.subject)));
        let seq = self.newest_value(request.subject)?.ok_or_else(absent)?;
        let value = self.log.message(&self.draft, seq)?;
        let fence = fence_of(value.header(header::FENCE), seq).to_string();
        let mut headers: HeaderList<'_> = request.headers.iter().copied().filter(|it| it.0 != header::RENEW).collect();
        headers.push((header::FENCE, &fence));
        if request.header(header::TTL).is_none() {
            headers.extend(value.header(header::TTL).map(|ttl| (header::TTL, ttl)));
        }
        let message = NewMessage { headers: &headers, body: &value.body, ..*request };
        self.check_size(&message)?;
        self.store_message(&message, None)
    }
}
