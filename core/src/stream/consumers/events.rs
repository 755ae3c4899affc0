//! A consumer's events: samples of its acks, and notices of the messages that it has given up on.
//! They are rows like everything else, so a watcher can go on at any node.
//!
//! Events are numbered. A row holds a fixed range of numbers, each as a `ConsumerEvent` behind its
//! length.

use prost::Message as _;
use tallystream_proto::{
    peer::Idle,
    v1::{
        ConsumerEvent, ConsumerEventKind, WatchConsumerEventsRequest, WatchConsumerEventsResponse,
    },
};

use super::{Consumers, consumer::Consumer, unacked::Unacked};
use crate::{
    machine::{
        Damage, Direction, Draft, Failure, Key,
        encoding::{Pack, RowReader, strict},
        nanos_of,
    },
    stream::{
        bounds::{EVENTS_KEPT, PAGE_ITEMS_MAX},
        calls::EventPage,
        context::Context,
        messages::Messages,
        tables,
    },
};

/// How many events share a row.
const ROW_EVENTS: u64 = 64;

impl Consumer {
    /// Adds an event about the delivery `item`, and deletes the row that has become too old.
    pub(super) fn report(
        &mut self,
        cx: &mut Context<'_>,
        kind: ConsumerEventKind,
        item: &Unacked,
    ) -> Result<(), Damage> {
        let number = self.progress.events + 1;
        if number.is_multiple_of(ROW_EVENTS) {
            self.flush_events(&mut cx.draft);
            if let Some(expired) = number.checked_sub(EVENTS_KEPT + ROW_EVENTS) {
                cx.draft.delete(self.events_key(expired));
            }
        }
        if self.open_events.is_none() {
            self.open_events = cx.draft.get(&self.events_key(number))?.map(Vec::from);
        }

        let event = ConsumerEvent {
            number,
            kind: kind.into(),
            time_unix_nanos: cx.now.0,
            stream_seq: item.seq.0,
            consumer_seq: item.consumer_seq.0,
            deliveries: item.deliveries,
            elapsed: nanos_of(cx.now.since(item.delivered_at)),
        };
        cx.draft.spend(event.encoded_len());
        let row = self.open_events.get_or_insert_default();
        row.bytes(&event.encode_to_vec());
        self.progress.events = number;
        Ok(())
    }

    /// The key of the row that holds the event `number`.
    fn events_key(&self, number: u64) -> Key {
        tables::events(self.id, number / ROW_EVENTS)
    }

    pub(super) fn flush_events(&mut self, draft: &mut Draft<'_>) {
        if let Some(row) = self.open_events.take() {
            draft.put(self.events_key(self.progress.events), row);
        }
    }
}

impl Consumers {
    /// Reads the events after the request's. A request that names none starts at the present.
    pub fn events(
        &mut self,
        cx: &mut Context<'_>,
        messages: &Messages,
        request: &WatchConsumerEventsRequest,
    ) -> Result<EventPage, Failure> {
        let id = super::resolve(cx, request.consumer.as_ref())?;
        let consumer = self.take(&mut cx.draft, messages, id)?;
        let last = consumer.progress.events;
        let mut page = WatchConsumerEventsResponse {
            events: Vec::new(),
            after: request.after.unwrap_or(last).min(last),
        };

        let start = consumer.events_key(page.after + 1);
        let end = tables::events(id, u64::MAX);
        let rows = cx.draft.range(&start, &end, Direction::Forward);
        for row in rows.take(PAGE_ITEMS_MAX / ROW_EVENTS as usize) {
            let (_, row) = row?;
            let mut reader = RowReader(&row);
            while !reader.is_empty() {
                let event: ConsumerEvent = strict::decode(reader.bytes()?)?;
                if event.number > page.after {
                    page.after = event.number;
                    page.events.push(event);
                }
            }
        }
        Ok(EventPage {
            idle: page.events.is_empty().then(Idle::default),
            page,
        })
    }
}
