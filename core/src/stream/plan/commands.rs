//! Takes each command that is not a batch of separate writes to the part of the stream that it
//! concerns.

use prost::Message as _;
use tallystream_proto::{
    Level,
    peer::{
        Atomic, DeleteKeys, Edit, Fetch, Forward, HoldChanges, Ingest, Purge, PutConsumer,
        SetCounter, SettleDeadLetters, command::Kind,
    },
    v1::{
        AcknowledgeRequest, DeclareFollowersRequest, ImportCountersRequest, PauseConsumerRequest,
        Reason,
    },
};

use super::{Planner, atomic, forward, import, publish::Terms, set::set_counter};
use crate::{
    machine::{
        Damage, Failure, Task,
        calls::{Envelope, Outcome, Reply, no_such},
    },
    stream::{
        Seq,
        calls::{
            ClosePeriod, CounterSet, DeleteConsumer, DeleteCounter, DeleteMessage, DryRun, Edited,
            ForgetFollower, Imported, MarkDeleted, OpenProducer, PeriodClosed, ProducerOpened,
            ResetCounter, StreamCommand,
        },
        consumers::PutStep,
        dedup::fingerprint,
        kv, settings,
        state::Stream,
        tables,
    },
};

/// Encodes the reply to a command of the kind `C`, which must be of the type that is declared for
/// that.
fn outcome_of<C: StreamCommand>(reply: C::Reply) -> Outcome {
    reply.encode()
}

/// Whether a command adds or removes messages. Batches of writes are not listed, since each of
/// their writes is first checked for being a repeat.
fn is_barred_when_sealed(kind: &Kind) -> bool {
    matches!(
        kind,
        Kind::Purge(_)
            | Kind::DeleteMessage(_)
            | Kind::ResetCounter(_)
            | Kind::DeleteCounter(_)
            | Kind::SetCounter(_)
            | Kind::ImportCounters(_)
            | Kind::ChangeHolds(_)
            | Kind::DeleteKeys(_)
    )
}

impl Planner<'_> {
    /// Runs a command, unless its producer has sent it before, and says whether it is finished. If
    /// not, it has begun a job or a search, or has to wait for the next plan.
    pub(super) fn advance_command(&mut self, task: &mut Task) -> Result<bool, Damage> {
        let mut request = None;
        if let (Some(producer), Some(kind)) = (task.command.producer, &task.command.kind) {
            request = Some(self.numbered(producer, || fingerprint::of_command(kind)));
        }
        if let Some(first) = Failure::split(self.recall(request))?.transpose() {
            task.outcome = match first {
                Ok(recalled) => recalled.into_outcome(),
                Err(refusal) => Outcome::refused(refusal),
            };
            return Ok(true);
        }

        if !self.clear_way_for_command(&task.command)? {
            return Ok(false);
        }

        let outcome = Failure::split(self.execute(task))?.unwrap_or_else(Outcome::refused);
        if task.search_from.is_some() {
            return Ok(false);
        }
        // The job takes the reply along, so that whichever leader finishes it can answer a retry.
        if let Some(job) = self.stream.store.job_mut() {
            job.producer = task.command.producer;
            job.fingerprint = request.and_then(|request| request.fingerprint);
            job.outcome = outcome;
            if job.fingerprint.is_some() {
                self.stream.cx.use_level(Level::TWO);
            }
            task.awaits_job = true;
            task.is_begun = true;
            return Ok(false);
        }

        self.remember_outcome(request, &outcome)?;
        task.outcome = outcome;
        Ok(true)
    }

    /// Runs a command. Its reply is not complete if it has begun a job or a search.
    fn execute(&mut self, task: &mut Task) -> Result<Outcome, Failure> {
        let search_from = task.search_from.take().map(Seq);
        let command = &*task.command;
        // This is the name of `MarkDeleted` on the wire. It is not about the setting `sealed`.
        if let Some(Kind::Seal(_)) = command.kind {
            self.stream.mark_deleted();
            return Ok(outcome_of::<MarkDeleted>(()));
        }
        self.stream.check_route(&command.routed_by)?;
        if command.kind.as_ref().is_some_and(is_barred_when_sealed) {
            settings::check_not_sealed(self.stream.cx.config)?;
        }

        let Stream {
            cx,
            store,
            counters,
            producers,
            ..
        } = &mut self.stream;
        Ok(match &command.kind {
            Some(Kind::Atomic(batch)) => {
                let terms = Terms::of(command);
                let reply = atomic::publish_batch(&mut self.stream, self.index, batch, terms)?;
                outcome_of::<Atomic>(reply)
            }
            Some(Kind::OpenProducer(_)) => outcome_of::<OpenProducer>(ProducerOpened {
                id: producers.issue(cx),
                config: cx.config.clone(),
            }),
            Some(Kind::Purge(purge)) => outcome_of::<Purge>(store.purge(cx, purge)?),
            Some(Kind::DeleteMessage(seq)) => {
                store.delete_message(cx, Seq(*seq))?;
                outcome_of::<DeleteMessage>(())
            }

            Some(Kind::ResetCounter(subject)) => {
                outcome_of::<ResetCounter>(counters.reset(cx, store, subject)?)
            }
            Some(Kind::DeleteCounter(subject)) => {
                outcome_of::<DeleteCounter>(counters.delete(cx, store, subject)?)
            }

            Some(Kind::SetCounter(request)) => {
                let (ack, previous) = set_counter(&mut self.stream, self.index, request, None)?;
                outcome_of::<SetCounter>(CounterSet {
                    results: vec![Ok(ack).into()],
                    previous_value: previous.unwrap_or_default().text(),
                })
            }
            Some(Kind::ImportCounters(request)) => outcome_of::<ImportCountersRequest>(Imported {
                response: import::import(&mut self.stream, self.index, request)?,
            }),
            Some(Kind::ClosePeriod(before)) => outcome_of::<ClosePeriod>(PeriodClosed {
                before: store.meters.close(cx, before)?,
            }),

            Some(Kind::DryRun(batch)) => {
                outcome_of::<DryRun>(atomic::dry_run(&mut self.stream, self.index, batch)?)
            }
            Some(Kind::ChangeHolds(batch)) => {
                outcome_of::<HoldChanges>(self.stream.holder().change_all(batch)?)
            }

            Some(Kind::DeleteKeys(range)) => {
                outcome_of::<DeleteKeys>(kv::range::delete(cx, store, range)?)
            }

            Some(Kind::PutConsumer(put)) => {
                let messages = &mut store.messages;
                match store.consumers.put(cx, messages, put, search_from)? {
                    PutStep::Done(reply, released) => {
                        store.release(cx, released)?;
                        outcome_of::<PutConsumer>(reply)
                    }
                    PutStep::SearchFrom(seq) => {
                        task.search_from = Some(seq.0);
                        Outcome::default()
                    }
                }
            }
            Some(Kind::DeleteConsumer(consumer)) => {
                let released = store.consumers.delete(cx, &store.messages, consumer)?;
                store.release(cx, released)?;
                outcome_of::<DeleteConsumer>(())
            }
            Some(Kind::Fetch(fetch)) => {
                let (reply, released) = store.consumers.fetch(cx, &mut store.messages, fetch)?;
                store.release(cx, released)?;
                outcome_of::<Fetch>(reply)
            }
            Some(Kind::Acknowledge(request)) => {
                let messages = &mut store.messages;
                let released = store.consumers.acknowledge(cx, messages, request)?;
                store.release(cx, released)?;
                outcome_of::<AcknowledgeRequest>(())
            }

            Some(Kind::PauseConsumer(request)) => outcome_of::<PauseConsumerRequest>(
                store.consumers.pause(cx, &store.messages, request)?,
            ),
            Some(Kind::SettleDeadLetters(settle)) => {
                let released = store
                    .consumers
                    .settle_dead_letters(cx, &store.messages, settle)?;
                store.release(cx, released)?;
                outcome_of::<SettleDeadLetters>(())
            }
            Some(Kind::Forward(letters)) => {
                let is_routed_by_subject = !command.routed_by.is_empty();
                outcome_of::<Forward>(forward::take_in(cx, store, letters, is_routed_by_subject)?)
            }

            Some(Kind::DeclareFollowers(request)) => {
                store.declare_followers(cx, request)?;
                outcome_of::<DeclareFollowersRequest>(())
            }
            Some(Kind::ForgetFollower(name)) => {
                store.forget_follower(cx, name)?;
                outcome_of::<ForgetFollower>(())
            }

            Some(Kind::Edit(edit)) => outcome_of::<Edit>(self.edit(edit)?),
            other => return Err(no_such("a stream", "command", other.as_ref()).into()),
        })
    }

    /// Takes in as much of a feed's page as fits, and says whether the command is finished. The
    /// feed's cursor makes a repeat harmless, so this needs no producer.
    pub(super) fn advance_ingest(&mut self, task: &mut Task) -> Result<bool, Damage> {
        let Some(Kind::Ingest(ingest)) = &task.command.kind else {
            return Ok(true);
        };
        match Failure::split(self.ingest(ingest))? {
            Ok(is_finished) => Ok(is_finished),
            Err(refusal) => {
                task.outcome = Outcome::refused(refusal);
                Ok(true)
            }
        }
    }

    fn ingest(&mut self, ingest: &Ingest) -> Result<bool, Failure> {
        let (Some(feed), Some(page)) = (&ingest.feed, &ingest.page) else {
            let message = "the command lacks its feed or its page";
            return Err(Reason::BadRequest.because(message).into());
        };
        self.stream.check_route("")?;
        settings::check_not_sealed(self.stream.cx.config)?;

        let page_start = ingest.previous.unwrap_or_default();
        let Stream {
            cx,
            store,
            counters,
            sourcing,
            ..
        } = &mut self.stream;
        sourcing.ingest(cx, store, counters, feed, page_start.into(), page)
    }

    /// Decides an edit once. A repeat, like a refusal, only reports the settings in force.
    fn edit(&mut self, edit: &Edit) -> Result<Edited, Damage> {
        let old = self.stream.cx.config;
        let unchanged = |refusal| Edited {
            config: Some(old.clone()),
            refusal,
        };
        let Some(new) = &edit.config else {
            return Ok(unchanged(None));
        };
        let is_first_time = self.stream.begin_edit(edit.revision);
        let has_counted = self.stream.has_had_messages();

        let Stream {
            cx,
            store,
            holds,
            sourcing,
            ..
        } = &mut self.stream;
        let facts = settings::EditedStream {
            has_messages: store.messages.totals().messages > 0,
            has_totals: store.meters.has_totals(),
        };
        if let Err(refusal) = settings::check_edit(old, new, &facts) {
            return Ok(unchanged(Some(refusal)));
        }
        if !is_first_time {
            return Ok(unchanged(None));
        }

        let fit = store.consumers.check_all_fit(cx, &store.messages, new);
        if let Err(refusal) = Failure::split(fit)? {
            return Ok(unchanged(Some(refusal)));
        }

        if holds.has_open() && !new.allow_msg_counter {
            let flaw = "counters cannot be switched off while there are open holds";
            return Ok(unchanged(Some(settings::invalid(flaw))));
        }

        if holds.has_open() && new.sealed() {
            let flaw = "the stream cannot be sealed while there are open holds";
            return Ok(unchanged(Some(settings::invalid(flaw))));
        }

        // This is the last check, and the first change.
        if let Err(refusal) = Failure::split(store.meters.edit(cx, new, has_counted))? {
            return Ok(unchanged(Some(refusal)));
        }
        store.prepare_edit(cx, new);
        sourcing.prepare_edit();
        cx.draft.put(tables::config(), new.encode_to_vec());
        self.is_edited = true;
        Ok(Edited {
            config: Some(new.clone()),
            refusal: None,
        })
    }
}
