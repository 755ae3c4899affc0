//! Consumers: which messages each one has delivered, and which of those await an acknowledgement.
//!
//! A fetch is a command like any other. So a delivery is committed before a reader sees it, and
//! nothing about a consumer lives outside the stream's rows. A new leader has nothing to recover.
//!
//! [`Consumers`] loads only those that a plan touches. A write touches none, unless the stream has
//! interest retention or the write makes it remove a message. Each loaded [`Consumer`] has its
//! settings, its [`Progress`](consumer::Progress) and its [`unacked`] deliveries. [`deliver`] and
//! [`acks`] are the work of readers, [`manage`] and [`describe`] that of operators, and
//! [`removals`] keeps the consumers in step with messages that go. A message that fails can become
//! one of the [`dead_letters`].
//!
//! This folder never removes a message. It returns the messages that a consumer is done with as
//! [`Released`], and `retention` decides what becomes of them.

mod acks;
mod consumer;
pub(super) mod dead_letters;
mod deliver;
mod describe;
mod events;
mod manage;
mod removals;
mod unacked;

use std::collections::{BTreeMap, btree_map};

use tallystream_proto::v1::{ConsumerRef, Reason, Retention};

use self::consumer::Consumer;
pub(super) use self::manage::PutStep;
use crate::{
    machine::{Damage, Direction, Draft, Failure, rows::last_number},
    stream::{
        ConsumerId, Seq,
        context::Context,
        head::{ConsumerTotals, Head},
        messages::Messages,
        names::{self, quoted},
        tables::{self, Epoch},
    },
};

/// Messages that a consumer no longer holds on to.
#[must_use]
pub enum Released {
    Nothing,
    Each(Vec<Seq>),
    /// Any message from the first sequence to the second, both included, may now be unwanted.
    Range(Seq, Seq),
}

impl Released {
    /// Only under interest retention does a message go because nobody wants it.
    fn range(cx: &Context<'_>, from: Seq, to: Seq) -> Self {
        match cx.config.retention() {
            Retention::Interest => Self::Range(from, to),
            _ => Self::Nothing,
        }
    }
}

/// Which consumers are sure to be loaded. Each scope includes those before it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Scope {
    /// Those that a command has named.
    Touched,
    /// Those with a counted backlog, or with deliveries that have had no acknowledgement.
    Holders,
    All,
}

impl Scope {
    /// The scope that is complete before anything is loaded.
    fn at_start(totals: &ConsumerTotals) -> Self {
        match (totals.count, totals.holders) {
            (0, _) => Self::All,
            (_, 0) => Self::Holders,
            _ => Self::Touched,
        }
    }
}

/// The consumers of one stream.
pub struct Consumers {
    totals: ConsumerTotals,
    loaded: BTreeMap<ConsumerId, Consumer>,
    scope: Scope,
}

impl Consumers {
    pub fn open(head: &Head) -> Self {
        let totals = head.consumers.clone();
        Self {
            scope: Scope::at_start(&totals),
            totals,
            loaded: BTreeMap::new(),
        }
    }

    pub fn flush(&mut self, draft: &mut Draft<'_>, head: &mut Head) -> Result<(), Damage> {
        self.unload(draft)?;
        head.consumers = self.totals.clone();
        Ok(())
    }

    /// Writes the loaded consumers to the draft. Only then does [`Self::sweep_due`] cover them.
    pub fn unload(&mut self, draft: &mut Draft<'_>) -> Result<(), Damage> {
        for consumer in std::mem::take(&mut self.loaded).into_values() {
            consumer.flush(draft, &mut self.totals)?;
        }
        self.scope = Scope::at_start(&self.totals);
        Ok(())
    }

    pub fn count(&self) -> u64 {
        self.totals.count
    }

    /// Loads every consumer in `scope` that is not loaded yet.
    fn load(&mut self, draft: &Draft<'_>, epoch: &Epoch, scope: Scope) -> Result<(), Damage> {
        if self.scope >= scope {
            return Ok(());
        }
        let key = |id| match scope {
            Scope::All => tables::consumer_progress(id),
            _ => epoch.holder(id),
        };
        let start = key(ConsumerId::ZERO);
        let end = key(ConsumerId::MAX);
        // A plan that spent its budget on loading consumers would never get to its commands. Their
        // number is bounded, so they are loaded off the meter.
        let unmetered = Draft::new(draft);
        for row in draft.range(&start, &end, Direction::Forward) {
            let (key, _) = row?;
            let id = ConsumerId(last_number(&key).unwrap_or_default());
            if let btree_map::Entry::Vacant(entry) = self.loaded.entry(id) {
                entry.insert(Consumer::load(&unmetered, epoch, id)?);
            }
        }
        self.scope = scope;
        Ok(())
    }

    /// Takes a consumer out of those that are loaded, or else reads it.
    fn take(
        &mut self,
        draft: &mut Draft<'_>,
        messages: &Messages,
        id: ConsumerId,
    ) -> Result<Consumer, Damage> {
        let mut consumer = match self.loaded.remove(&id) {
            Some(consumer) => consumer,
            None => Consumer::load(draft, messages.epoch(), id)?,
        };
        if consumer.unacked.prune(draft, messages.first_seq())? {
            consumer.unacked.flush(draft, consumer.max_deliver())?;
        }
        Ok(consumer)
    }

    /// A consumer that a command is about to change.
    fn get(
        &mut self,
        draft: &mut Draft<'_>,
        messages: &Messages,
        id: ConsumerId,
    ) -> Result<&mut Consumer, Damage> {
        let consumer = self.take(draft, messages, id)?;
        Ok(self.loaded.entry(id).or_insert(consumer))
    }
}

fn id_of(draft: &Draft<'_>, name: &str) -> Result<Option<ConsumerId>, Damage> {
    Ok(draft.decode(&tables::consumer_name(name))?.map(ConsumerId))
}

/// The id of the consumer that a request names. A request that also gives an id means no namesake.
fn resolve(cx: &Context<'_>, wanted: Option<&ConsumerRef>) -> Result<ConsumerId, Failure> {
    let name = wanted.map_or("", |wanted| &wanted.name);
    let wanted_id = wanted.map_or(0, |wanted| wanted.id);
    names::check_name("consumer name", name)?;
    let stream = &cx.config.name;
    let message = match id_of(&cx.draft, name)? {
        Some(id) if wanted_id == 0 || wanted_id == id.0 => return Ok(id),
        Some(_) => format!(
            "the consumer {} of stream {stream} was deleted, and another has its name",
            quoted(name)
        ),
        None => format!("stream {stream} has no consumer {}", quoted(name)),
    };
    Err(Reason::ConsumerNotFound.because(message).into())
}
