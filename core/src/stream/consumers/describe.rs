//! The queries that describe and list consumers.

use tallystream_proto::{
    peer::{ConsumerNames, ConsumerState, RosterPage},
    v1::{ConsumerInfo, SequencePair},
};

use super::Consumers;
use crate::{
    machine::{
        Damage, Direction, Draft, Failure,
        encoding::{packed, strict},
        nanos_of,
        rows::{last_number, prefix_end},
    },
    stream::{
        ConsumerId, Seq,
        calls::{ConsumerPage, ConsumerReport, NamePage, page_size},
        context::Context,
        messages::Messages,
        tables,
    },
};

impl Consumers {
    /// Describes one consumer. Counting its pending messages may take several such queries.
    pub fn describe(
        &mut self,
        cx: &mut Context<'_>,
        messages: &mut Messages,
        request: &ConsumerState,
    ) -> Result<ConsumerReport, Failure> {
        let id = super::resolve(cx, request.consumer.as_ref())?;
        let mut consumer = self.take(&mut cx.draft, messages, id)?;

        let progress = &consumer.progress;

        let (counted_before, from) = match request.count_from {
            Some(from) => (0, Seq(from)),
            None => (progress.backlog, progress.counted_to),
        };
        let (counted_now, stopped_at) = messages.count(&cx.draft, &consumer.selection(), from)?;

        let delivered = SequencePair {
            consumer_seq: progress.delivered.consumer_seq.0,
            stream_seq: progress.delivered.stream_seq.0,
        };
        let ack_floor = match consumer.unacked.first(&cx.draft)? {
            Some(first) => SequencePair {
                consumer_seq: first.first_consumer_seq.0.saturating_sub(1),
                stream_seq: first.seq.previous().0,
            },
            None => delivered,
        };
        let info = ConsumerInfo {
            stream: cx.config.name.clone(),
            id: id.0,
            created_unix_nanos: progress.created_at.0,
            delivered: Some(delivered),
            ack_floor: Some(ack_floor),
            num_ack_pending: consumer.unacked.len(),
            num_redelivered: consumer.unacked.redelivered(),
            num_pending: counted_before + counted_now,
            num_pending_is_partial: false,
            pause_remaining: nanos_of(consumer.pause_remaining(cx.now)),
            num_dead_letters_waiting: progress.dead_letters,
            dead_letter_error: progress.dead_letter_error.clone(),
            config: Some(consumer.config),
        };
        Ok(ConsumerReport {
            info,
            next_seq: messages.unless_past_end(stopped_at),
            last_seq: messages.last_seq(),
        })
    }

    /// A page of the consumers' settings. It is empty if the caller has the present version.
    pub fn list_settings(
        &self,
        cx: &Context<'_>,
        request: &RosterPage,
    ) -> Result<ConsumerPage, Damage> {
        let mut page = ConsumerPage {
            version: self.totals.version,
            ..ConsumerPage::default()
        };
        if request.unless_version == Some(page.version) {
            return Ok(page);
        }
        let start = tables::consumer_config(ConsumerId(request.from_id));
        let end = tables::consumer_config(ConsumerId::MAX);
        for row in cx.draft.range(&start, &end, Direction::Forward) {
            let (key, row) = row?;
            let id = last_number(&key).unwrap_or_default();
            if cx.draft.is_full() && !page.consumers.is_empty() {
                page.next_id = Some(ConsumerId(id));
                break;
            }
            cx.draft.spend(row.len());
            page.consumers.push(ConsumerInfo {
                stream: cx.config.name.clone(),
                id,
                config: Some(strict::decode(row)?),
                ..ConsumerInfo::default()
            });
        }
        Ok(page)
    }

    /// A page of the consumers' names, in their order.
    pub fn list_names(draft: &Draft<'_>, request: &ConsumerNames) -> Result<NamePage, Damage> {
        let table = tables::consumer_name("");
        let mut start = tables::consumer_name(&request.after);
        start.push(0);

        let mut page = NamePage::default();
        for row in draft.range(&start, &prefix_end(&table), Direction::Forward) {
            if page.names.len() >= page_size(request.limit) {
                page.next_after = page.names.last().cloned();
                break;
            }
            let (key, _) = row?;
            let name = packed::text(&key[table.len()..])?;
            page.names.push(name.to_owned());
        }
        Ok(page)
    }
}
