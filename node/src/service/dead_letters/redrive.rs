//! Sends dead letters back to where they came from, and removes them.
//!
//! A letter is first stored in its old stream, and then removed from the one that holds it. If the
//! call ends between the two, the next one sends the letter again, and the old stream knows it by
//! its sequence. That stream remembers only the highest sequence of each sender, so a sender's
//! letters have to come in their order. A filter can pass some subjects by, and so each subject is
//! a sender of its own.

use std::{collections::BTreeMap, sync::Arc};

use futures_util::future::join_all;
use tallystream_core::stream::{
    Seq, bounds::FORWARDED_WRITES_MAX, calls::DeleteMessage, settings, take_back_dead_letter,
};
use tallystream_proto::{
    peer::{Forward, Scan},
    v1::{Error, Message, Reason, RedriveRequest, RedriveResponse, Right},
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{
    cluster::{Question, Stream},
    service::{Service, Target},
};

/// What every page token of one redrive begins with. With another stream or filter a token would
/// pass letters by, and those would later be taken for repeats.
fn token_prefix(holder: &Stream, filter: &str) -> String {
    format!("{:x}-", xxh3_64_with_seed(filter.as_bytes(), holder.id().0))
}

/// Reads a page token, in which the next sequence, a dash and the last sequence follow `prefix`.
fn parse_token(token: &str, prefix: &str) -> Result<(u64, u64), Error> {
    if token.is_empty() {
        return Ok((0, u64::MAX));
    }
    let range = token.strip_prefix(prefix).unwrap_or_default();
    let (next, last) = range.split_once('-').unwrap_or_default();
    match (next.parse(), last.parse()) {
        (Ok(next), Ok(last)) => Ok((next, last)),
        _ => {
            Err(Reason::BadRequest.because("the page token is not one for this stream and filter"))
        }
    }
}

/// The dead letters among the `messages` of `holder`, by the stream that they go back to and the
/// subject that they have now.
fn sort_letters(holder: &Stream, messages: Vec<Message>) -> BTreeMap<(String, String), Forward> {
    let mut parts: BTreeMap<_, Forward> = BTreeMap::new();
    for message in messages {
        let seq = message.seq;
        let sender = format!("{:x} {}", holder.id().0, message.subject);
        if let Some((origin, write)) = take_back_dead_letter(message) {
            let part = parts.entry((origin, sender.clone())).or_default();
            part.sender = sender;
            part.numbers.push(seq);
            part.writes.push(write);
        }
    }
    parts
}

fn check_can_remove(holder: &Stream) -> Result<(), Error> {
    let Some(config) = &holder.record.config else {
        return Ok(());
    };
    settings::check_not_sealed(config)?;
    let name = &config.name;
    if let Some(origin) = &config.mirror {
        let message = format!("stream {name} is a mirror; redrive {} instead", origin.name);
        return Err(Reason::ReadOnly.because(message));
    }
    if config.deny_delete {
        let message = format!("stream {name} has deny_delete, so its dead letters cannot leave it");
        return Err(Reason::MessageDeleteFailed.because(message));
    }
    Ok(())
}

impl Service {
    /// Sends one page of letters back. If one is refused after others have gone, the page ends
    /// there, and the next call reports the refusal.
    pub async fn redrive(&self, request: RedriveRequest) -> Result<RedriveResponse, Error> {
        self.require_level_two("sending dead letters back")?;
        let target = Target::Name(&request.name);
        let read_page = async |holder: Arc<Stream>| {
            check_can_remove(&holder)?;
            let prefix = token_prefix(&holder, &request.filter);
            let (from, to) = parse_token(&request.page_token, &prefix)?;
            let scan = Scan {
                filter: request.filter.clone(),
                from,
                to,
                limit: FORWARDED_WRITES_MAX as u32,
                ..Scan::default()
            };
            let page = self.read(&holder, &Question::new(scan)).await?;
            // A letter that fails again meanwhile lies beyond this, so a redrive comes to an end.
            let end = to.min(page.last_seq.0);
            Ok((holder, page, end))
        };
        let (holder, page, end) = self.on_stream(Right::Admin, target, read_page).await?;

        let mut sent = 0;
        let mut first_left = None;
        let mut first_error = None;
        for ((origin, _), part) in sort_letters(&holder, page.messages) {
            let seqs = part.numbers.clone();
            let taken = self.forward(Target::Name(&origin), part).await;
            let (gone, left) = seqs.split_at(taken.count.min(seqs.len()));
            self.remove_letters(&holder, gone).await?;
            sent += gone.len() as u64;

            if let Some(&seq) = left.first()
                && first_left.is_none_or(|first| seq < first)
            {
                first_left = Some(seq);
                first_error = taken.error;
            }
        }

        if let (0, Some(seq), Some(mut error)) = (sent, first_left, first_error) {
            error.message = format!("message {seq} cannot go back: {}", error.message);
            return Err(error);
        }
        let prefix = token_prefix(&holder, &request.filter);
        let next = first_left.or(page.next_seq.map(|seq| seq.0));
        Ok(RedriveResponse {
            sent,
            next_page_token: next
                .map(|next| format!("{prefix}{next}-{end}"))
                .unwrap_or_default(),
        })
    }

    /// Removes letters that their old streams have again.
    async fn remove_letters(&self, holder: &Stream, seqs: &[u64]) -> Result<(), Error> {
        let remove = |seq: &u64| self.submit(&holder.route, DeleteMessage { seq: Seq(*seq) });
        for result in join_all(seqs.iter().map(remove)).await {
            match result {
                Err(error) if error.reason() != Reason::MessageNotFound => {
                    let message = format!("letters were sent back, and not removed: {error}");
                    return Err(Reason::OutcomeUnknown.because(message));
                }
                _ => {}
            }
        }
        Ok(())
    }
}
