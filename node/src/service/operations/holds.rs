//! Adding, ending and reading holds.

use tallystream_core::stream::calls::GetHold;
use tallystream_proto::{
    peer::{HoldChanges, OpenHolds},
    v1::*,
};

use crate::{
    cluster::Stream,
    service::{Service, Target},
};

/// The hold with the name of its stream, which the stream's group leaves out.
fn with_stream_name(hold: Hold, stream: &Stream) -> Hold {
    Hold {
        stream: stream.name().to_owned(),
        ..hold
    }
}

/// The subject by which `change` finds its stream, if it is an add that has one.
fn first_subject(change: &HoldChange) -> Option<String> {
    let Some(hold_change::Kind::Add(add)) = &change.kind else {
        return None;
    };
    Some(add.increments.first()?.subject.clone())
}

impl Service {
    /// Adds, settles, releases or extends one hold.
    pub async fn change_hold(
        &self,
        request: ChangeHoldRequest,
    ) -> Result<ChangeHoldResponse, Error> {
        let change = request.change.unwrap_or_default();
        let subject = first_subject(&change);
        let target = match &subject {
            Some(subject) => Target::name_or_subject(&request.stream, subject),
            None => Target::Name(&request.stream),
        };
        let mut results = self
            .submit_to_holds(target, vec![change], request.producer)
            .await?;
        let hold = results.swap_remove(0).into_result()?;
        Ok(ChangeHoldResponse { hold: Some(hold) })
    }

    /// Makes many changes to the holds of one stream, each of which succeeds or fails by itself.
    pub async fn change_holds(
        &self,
        request: ChangeHoldsRequest,
    ) -> Result<ChangeHoldsResponse, Error> {
        let target = Target::Name(&request.stream);
        let results = self
            .submit_to_holds(target, request.changes, request.producer)
            .await?;
        Ok(ChangeHoldsResponse { results })
    }

    /// Takes `changes` to their stream, and returns one result for each.
    async fn submit_to_holds(
        &self,
        target: Target<'_>,
        changes: Vec<HoldChange>,
        producer: Option<Producer>,
    ) -> Result<Vec<HoldResult>, Error> {
        self.require_level_two("a hold")?;
        let count = changes.len();
        let (stream, reply) = self
            .change(Right::Write, target, producer, HoldChanges { changes })
            .await?;
        if reply.results.len() != count {
            let message = "the leader's answer does not fit the changes";
            return Err(Reason::OutcomeUnknown.because(message));
        }

        let results = reply.results.into_iter().map(|result| {
            let hold = result.into_result();
            hold.map(|hold| with_stream_name(hold, &stream)).into()
        });
        Ok(results.collect())
    }

    pub async fn get_hold(&self, request: GetHoldRequest) -> Result<GetHoldResponse, Error> {
        self.require_level_two("a hold")?;
        let target = Target::Name(&request.stream);
        let get = GetHold { id: request.id };
        let (stream, mut page) = self.ask(target, request.stale, get).await?;
        let hold = page.holds.pop().map(|hold| with_stream_name(hold, &stream));
        Ok(GetHoldResponse { hold })
    }

    /// Lists a stream's open holds.
    pub async fn list_holds(&self, request: ListHoldsRequest) -> Result<ListHoldsResponse, Error> {
        self.require_level_two("a hold")?;
        let target = Target::Name(&request.stream);
        let open_holds = OpenHolds {
            from: request.page_token,
            limit: request.page_size,
        };
        let (stream, page) = self.ask(target, request.stale, open_holds).await?;
        let holds = page
            .holds
            .into_iter()
            .map(|hold| with_stream_name(hold, &stream));
        Ok(ListHoldsResponse {
            holds: holds.collect(),
            next_page_token: page.next.unwrap_or_default(),
        })
    }
}
