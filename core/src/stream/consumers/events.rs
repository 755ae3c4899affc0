//! A consumer's ack samples and notices. They are rows like all else, so a watcher can go on at any node.
//!
//! Events are numbered, and a row holds a fixed range of numbers, as length-delimited `ConsumerEvent` messages.

use prost::Message;
use tallystream_proto::{
    peer::{Answer, Idle},
    v1::{ConsumerEvent, ConsumerEventKind, WatchConsumerEventsRequest, WatchConsumerEventsResponse},
};

use super::{Consumer, unacked::Unacked};
use crate::stream::{
    Damage, Timestamp,
    bounds::{EVENTS_KEPT, PAGE_ITEMS_MAX},
    codec::{Pack, Reader},
    draft::Draft,
    keys,
    rows::Direction,
    rules::Failure,
    state::Stream,
    strict,
};

const ROW_EVENTS: u64 = 64;

impl Consumer {
    pub(super) fn report(
        &mut self,
        draft: &mut Draft<'_>,
        kind: ConsumerEventKind,
        item: &Unacked,
        now: Timestamp,
    ) -> Result<(), Damage> {
        let number = self.progress.events + 1;
        if number.is_multiple_of(ROW_EVENTS) {
            self.flush_events(draft);
            if let Some(old) = number.checked_sub(EVENTS_KEPT + ROW_EVENTS) {
                draft.delete(keys::events(self.id, old / ROW_EVENTS));
            }
        }
        if self.open_events.is_none() {
            self.open_events = draft.get(&keys::events(self.id, number / ROW_EVENTS))?.map(Vec::from);
        }
        let event = ConsumerEvent {
            number,
            kind: kind.into(),
            time_unix_nanos: now,
            stream_seq: item.seq,
            consumer_seq: item.consumer_seq,
            deliveries: item.deliveries,
            elapsed: now.saturating_sub(item.delivered_at),
        };
        draft.spend(event.encoded_len());
        self.open_events.get_or_insert_default().bytes(&event.encode_to_vec());
        self.progress.events = number;
        Ok(())
    }

    pub(super) fn flush_events(&mut self, draft: &mut Draft<'_>) {
        if let Some(row) = self.open_events.take() {
            draft.put(keys::events(self.id, self.progress.events / ROW_EVENTS), row);
        }
    }
}

impl Stream<'_> {
    pub fn events(&mut self, request: &WatchConsumerEventsRequest, answer: &mut Answer) -> Result<(), Failure> {
        let id = self.require_consumer(&request.consumer.clone().unwrap_or_default())?;
        let last = self.take_consumer(id)?.progress.events;
        let mut page =
            WatchConsumerEventsResponse { events: Vec::new(), after: request.after.unwrap_or(last).min(last) };
        let (start, end) = (keys::events(id, (page.after + 1) / ROW_EVENTS), keys::events(id, u64::MAX));
        for row in self.draft.range(&start, &end, Direction::Forward).take(PAGE_ITEMS_MAX / ROW_EVENTS as usize) {
            let (_, row) = row?;
            let mut reader = Reader(&row);
            while !reader.is_empty() {
                let event: ConsumerEvent = strict::decode(reader.bytes()?)?;
                if event.number > page.after {
                    page.after = event.number;
                    page.events.push(event);
                }
            }
        }
        answer.idle = page.events.is_empty().then(Idle::default);
        answer.events = Some(page);
        Ok(())
    }
}
