//! Turns a queue of commands into the rows of one log entry.

use std::ops::ControlFlow;

use prost::Message;
use tallystream_proto::{
    Level,
    peer::{Answer, Edit, Outcome, Query, command::Kind, query},
    v1::{Ack, Error, Producer, Reason, StreamConfig, Write, WriteResult},
};

use super::{
    Damage, IdIndex, Rows, Timestamp, backup, config,
    draft::Draft,
    fingerprint,
    head::{Head, Job},
    keys::{self, Epoch},
    producers::{Numbered, Producers, Recalled, Session},
    publish::{Terms, results_too_large},
    rows::{KEYS_END, prefix_end, refuse_tables},
    rules::{Base, Clock, Failure, Plan, Rules, Task, no_such, refused, writes_of},
    state::{Stream, edited_config, has_fresh_blocks},
};

/// Whatever falls due within this many nanoseconds of a plan waits for one later entry, instead of getting its own.
const WAKE_INTERVAL_MIN: u64 = 20_000_000;
/// What a command or a write costs on the plan's meter even if it stores nothing.
const REQUEST_COST: usize = 16;
/// A result of this size is given even when those before it have used up a command's `results_bytes_max`.
const SMALL_RESULT_BYTES: usize = 160;
/// What an encoded ack takes beside its value.
const ACK_OVERHEAD_BYTES: usize = 32;

/// The [`Rules`] of one stream.
pub struct StreamRules {
    /// The settings until the first edit, which puts them in a row.
    created_with: StreamConfig,
    home: Home,
}

/// What a replica knows of where it lives. All replicas of one group have the same.
#[derive(Clone, Default)]
pub struct Home {
    pub cluster_id: u64,
    /// Sets this life of the stream apart from all others anywhere, and in `per_node` mode this life of the node. It is
    /// never 0.
    pub incarnation: u64,
    /// What people are told of whose portion this is.
    pub label: String,
}

impl StreamRules {
    pub fn new(created_with: StreamConfig, home: Home) -> Self {
        Self { created_with, home }
    }
}

impl Rules for StreamRules {
    fn check_tables(&self, rows: &dyn Rows) -> Result<(), Damage> {
        let epoch = Epoch::new(Head::read(&Draft::new(rows))?.epoch);
        refuse_tables(rows, &epoch.tables_end(), &prefix_end(epoch.prefix()), "a stream's messages")?;
        refuse_tables(rows, &keys::TABLES_END, &KEYS_END, "a stream")
    }

    fn plan(&self, base: Base<'_>, clock: Clock, level: Level, tasks: &mut [Task]) -> Result<Plan, Damage> {
        let (Clock { now, leading_since }, edited) = (clock, edited_config(base.rows)?);
        let mut stream = Stream::open(base.rows, edited.as_ref().unwrap_or(&self.created_with), &self.home, level)?;
        if stream.head.restore.is_some() || tasks.first().is_some_and(backup::is_import) {
            return Ok(backup::plan(self, base, clock, stream.level, stream.head, tasks));
        }
        stream.head.time = stream.head.time.max(now);
        let has_earlier_job = stream.head.job.is_some();
        let mut planner = Planner { stream, index: &mut base.ids.lock(), is_edited: false, has_earlier_job };
        let finished = planner.run(leading_since, tasks)?;
        let wake_at = planner.wake_at()?.map(|due| due.saturating_sub(planner.stream.head.time).saturating_add(now));
        Ok(Plan { time: planner.stream.head.time, changes: planner.stream.close()?, finished, wake_at })
    }

    fn answer(&self, rows: &dyn Rows, now: Timestamp, level: Level, query: &Query) -> Result<Option<Answer>, Damage> {
        let edited = edited_config(rows)?;
        let mut stream = Stream::open(rows, edited.as_ref().unwrap_or(&self.created_with), &self.home, level)?;
        // No job changes a portion, and a side that is being given up finishes none.
        let is_of_portions =
            matches!(&query.kind, Some(query::Kind::Follow(it)) if it.request.as_ref().is_some_and(|it| it.portions));
        if stream.head.job.is_some() && !query.stale && !is_of_portions {
            return Ok(None);
        }
        stream.head.time = stream.head.time.max(now);
        let answer = Failure::split(stream.answer(query))?;
        Ok(Some(answer.unwrap_or_else(|refusal| Answer { refusal: Some(refusal), ..Answer::default() })))
    }
}

struct Planner<'a> {
    stream: Stream<'a>,
    index: &'a mut IdIndex,
    /// An edit ends a plan, so that each plan works under one configuration.
    is_edited: bool,
    /// So does the end of a job from an earlier plan, so that the reads which waited for it get a state to look at.
    has_earlier_job: bool,
}

impl Planner<'_> {
    /// Gives the number of tasks finished.
    fn run(&mut self, leading_since: Timestamp, tasks: &mut [Task]) -> Result<usize, Damage> {
        let stream = &mut self.stream;
        if stream.head.job.is_none() {
            stream.age_fresh_blocks()?;
            while !stream.draft.is_full() && stream.expire_once()? {}
            stream.expire_ids()?;
            Producers::sweep(&mut stream.draft, &mut stream.head.producers, stream.head.time)?;
            stream.sweep_consumers(leading_since)?;
        }
        for (finished, task) in tasks.iter_mut().enumerate() {
            if !self.advance(task)? {
                return Ok(finished);
            }
        }
        self.finish_job()?;
        Ok(tasks.len())
    }

    /// Works on `task`, and says whether it is finished.
    fn advance(&mut self, task: &mut Task) -> Result<bool, Damage> {
        loop {
            if let Some(outcome) = self.finish_job()?
                && task.awaits_job
            {
                task.outcome = outcome;
                return Ok(true);
            }
            if self.stream.head.job.is_some() || self.stream.draft.is_full() || self.is_edited || self.has_earlier_job {
                return Ok(false);
            }
            self.stream.draft.spend(REQUEST_COST);
            let is_finished = match &task.command.kind {
                // With the dregs of each plan, a reader that has far to search might never get through.
                // An atomic batch cannot be split, and may be large.
                Some(Kind::Fetch(_) | Kind::Atomic(_)) if self.stream.draft.is_half_full() => return Ok(false),
                Some(Kind::Publish(_)) if task.command.keeps_order && self.is_ahead(task)? => {
                    task.outcome = refused(Reason::Unavailable.because("the writes before these have not come"));
                    true
                }
                Some(Kind::Publish(batch)) => {
                    let count = batch.writes.len();
                    self.publish_some(task)?;
                    task.outcome.results.len() == count
                }
                Some(Kind::Ingest(ingest)) => Failure::split(self.stream.ingest(ingest))?.unwrap_or_else(|refusal| {
                    task.outcome = refused(refusal);
                    true
                }),
                _ => self.execute_once(task)?,
            };
            if is_finished {
                return Ok(true);
            }
        }
    }

    /// Whether its producer has an earlier sequence that may yet come.
    fn is_ahead(&mut self, task: &Task) -> Result<bool, Damage> {
        let Some(producer) = task.command.producer.filter(|_| !task.is_begun()) else { return Ok(false) };
        let session = Failure::split(self.stream.producers.session(&self.stream.draft, &producer))?;
        Ok(session.is_ok_and(|session| session.awaits_any_below(producer.sequence)))
    }

    /// Works on the job, if there is one, and gives its outcome if that is the end of it.
    fn finish_job(&mut self) -> Result<Option<Outcome>, Damage> {
        if self.is_edited {
            return Ok(None);
        }
        let Some(job) = self.stream.advance_job()? else { return Ok(None) };
        let request = job.producer.map(|producer| Numbered { producer, fingerprint: job.fingerprint });
        self.record(request, &job.outcome)?;
        Ok(Some(job.outcome))
    }

    /// Goes on with the writes of `task`, until they are done or the plan has to end.
    fn publish_some(&mut self, task: &mut Task) -> Result<(), Damage> {
        let command = &*task.command;
        let writes = writes_of(command);
        let results = &mut task.outcome.results;
        let results_bytes_max = usize::try_from(command.results_bytes_max).ok().filter(|bytes| *bytes > 0);
        results.reserve(writes.len() - results.len());
        for (offset, write) in (0..).zip(writes).skip(results.len()) {
            let request = command.producer.map(|batch| {
                let producer = Producer { sequence: batch.sequence.saturating_add(offset), ..batch };
                self.numbered(producer, || fingerprint::of_write(write))
            });
            let room = results_bytes_max.map(|max| max.saturating_sub(task.results_bytes).max(SMALL_RESULT_BYTES));
            let terms = Terms { value_bytes_max: room.map(|room| room - ACK_OVERHEAD_BYTES), ..Terms::of(command) };
            let answer = self.publish_once(write, request, terms)?;
            // A refusal stores nothing, but one that quotes a very long value has taken as long as a write.
            self.stream.draft.spend(answer.as_ref().map_or_else(|refusal| refusal.message.len(), |_| 0));
            let mut result = WriteResult::from(answer.map(|ack| self.stream.receipt(ack)));
            if let Some(room) = room {
                // A new value has been checked before it was stored. This can only be a refusal or an earlier answer.
                let bytes = result.encoded_len();
                if bytes > room {
                    result = Err(results_too_large()).into();
                } else {
                    task.results_bytes += bytes;
                }
            }
            results.push(result);
            self.stream.draft.spend(REQUEST_COST);
            if self.stream.head.job.is_some() || self.stream.draft.is_full() {
                break;
            }
        }
        Ok(())
    }

    fn publish_once(
        &mut self,
        write: &Write,
        request: Option<Numbered>,
        terms: Terms<'_>,
    ) -> Result<Result<Ack, Error>, Damage> {
        match self.recall(request)? {
            Ok(None) => {}
            Ok(Some(first)) => return Ok(first.into_write_result()),
            Err(refusal) => return Ok(Err(refusal)),
        }
        let published = Failure::split(self.stream.publish(self.index, write, terms))?;
        let result = published.and_then(|ack| self.stream.check_id_not_reused(ack));
        match (&result, request) {
            (Ok(ack), Some(request)) => self.with_session(request, |session, draft| {
                session.record_ack(draft, request, ack);
            })?,
            (Err(refusal), Some(_)) => self.record(request, &refused(refusal.clone()))?,
            (_, None) => {}
        }
        Ok(result)
    }

    /// Runs a command other than a publish, and says whether it is finished. If not, it has begun a job or a search.
    fn execute_once(&mut self, task: &mut Task) -> Result<bool, Damage> {
        let numbered = task.command.producer.zip(task.command.kind.as_ref());
        let request = numbered.map(|(producer, kind)| self.numbered(producer, || fingerprint::of_command(kind)));
        if let Some(first) = self.recall(request)?.transpose() {
            task.outcome = first.map_or_else(refused, Recalled::into_outcome);
            return Ok(true);
        }
        let outcome = Failure::split(self.execute(task))?.unwrap_or_else(refused);
        if task.search_from.is_some() {
            return Ok(false);
        }
        if let Some(job) = &mut self.stream.head.job {
            job.producer = task.command.producer;
            job.fingerprint = request.and_then(|request| request.fingerprint);
            job.outcome = outcome;
            task.awaits_job = true;
            if job.fingerprint.is_some() {
                self.stream.use_level(Level::TWO);
            }
            return Ok(false);
        }
        self.record(request, &outcome)?;
        task.outcome = outcome;
        Ok(true)
    }

    fn execute(&mut self, task: &mut Task) -> Result<Outcome, Failure> {
        let (stream, search_from) = (&mut self.stream, task.search_from.take());
        if let Some(Kind::Seal(_)) = task.command.kind {
            stream.head.sealed = true;
            return Ok(Outcome::default());
        }
        stream.check_route(&task.command.routed_by)?;
        match &task.command.kind {
            Some(Kind::Atomic(batch)) => stream.publish_atomic(self.index, batch, Terms::of(&task.command)),
            Some(Kind::DeleteKeys(range)) => stream.delete_keys(range),
            Some(Kind::Purge(purge)) => stream.purge(purge),
            Some(Kind::DeleteMessage(seq)) => stream.delete_message(*seq),
            Some(Kind::ResetCounter(subject)) => stream.reset_counter(subject),
            Some(Kind::DeleteCounter(subject)) => stream.delete_counter(subject),
            Some(Kind::OpenProducer(_)) => {
                let number = Producers::open(&mut stream.draft, &mut stream.head.producers, stream.head.time);
                Ok(Outcome { number, config: Some(stream.config.clone()), ..Outcome::default() })
            }
            Some(Kind::PutConsumer(put)) => Ok(match stream.put_consumer(put, search_from)? {
                ControlFlow::Break(outcome) => outcome,
                ControlFlow::Continue(from) => {
                    task.search_from = Some(from);
                    Outcome::default()
                }
            }),
            Some(Kind::DeleteConsumer(consumer)) => stream.delete_consumer(consumer),
            Some(Kind::Fetch(fetch)) => stream.fetch(fetch),
            Some(Kind::Acknowledge(request)) => stream.acknowledge(request),
            Some(Kind::Edit(edit)) => Ok(self.edit(edit)),
            other => Err(no_such("a stream", "command", other.as_ref()).into()),
        }
    }

    /// Decides an edit, once: a repeat, like a refusal, only reports the settings in force.
    fn edit(&mut self, edit: &Edit) -> Outcome {
        let stream = &mut self.stream;
        let unchanged = Outcome { config: Some(stream.config.clone()), ..Outcome::default() };
        let Some(new) = &edit.config else { return unchanged };
        let is_repeat = edit.revision <= stream.head.revision;
        stream.head.revision = stream.head.revision.max(edit.revision);
        if let Err(refusal) = config::check_edit(stream.config, new, stream.head.messages) {
            return Outcome { refusal: Some(refusal), ..unchanged };
        }
        if is_repeat {
            return unchanged;
        }
        let is_lowered = config::limit(new.max_msgs_per_subject) < stream.limits().per_subject;
        stream.head.job = Some(if is_lowered { Job::trim_subjects() } else { Job::trim() });
        stream.head.trim_from = 0;
        stream.head.lineage_version += 1;
        if !has_fresh_blocks(stream.config) {
            stream.head.reclaimed_to = stream.head.last_seq;
        }
        stream.draft.put(keys::config(), new.encode_to_vec());
        self.is_edited = true;
        Outcome { config: Some(new.clone()), ..Outcome::default() }
    }

    fn numbered(&self, producer: Producer, fingerprint: impl FnOnce() -> u32) -> Numbered {
        Numbered { producer, fingerprint: (self.stream.level >= Level::TWO).then(fingerprint) }
    }

    /// The first answer to a producer's sequence, or why it cannot be told whether there was one.
    fn recall(&mut self, request: Option<Numbered>) -> Result<Result<Option<Recalled>, Error>, Damage> {
        let Some(request) = request else { return Ok(Ok(None)) };
        let Stream { producers, draft, .. } = &mut self.stream;
        let session = producers.session(draft, &request.producer);
        Failure::split(session.and_then(|session| session.recall(draft, request)))
    }

    fn record(&mut self, request: Option<Numbered>, outcome: &Outcome) -> Result<(), Damage> {
        let Some(request) = request else { return Ok(()) };
        self.with_session(request, |session, draft| session.record_outcome(draft, request, outcome))
    }

    /// Lets `record` keep the answer to `request`, unless its producer has expired.
    fn with_session(
        &mut self,
        request: Numbered,
        record: impl FnOnce(&mut Session, &mut Draft<'_>),
    ) -> Result<(), Damage> {
        if request.fingerprint.is_some() {
            self.stream.use_level(Level::TWO);
        }
        let Stream { producers, draft, .. } = &mut self.stream;
        if let Ok(session) = Failure::split(producers.session(draft, &request.producer))? {
            record(session, draft);
        }
        Ok(())
    }

    /// When, by the stream's own time, there is next something to do.
    fn wake_at(&mut self) -> Result<Option<Timestamp>, Damage> {
        let stream = &mut self.stream;
        if stream.head.job.is_some() || stream.draft.is_full() {
            return Ok(Some(stream.head.time));
        }
        stream.flush_consumers()?;
        let due = [
            stream.expiry_due()?,
            stream.key_expiry_due(),
            stream.ageing_due()?,
            stream.head.consumers.sweep_at,
            stream.ids_due(),
            Producers::sweep_due(&stream.head.producers),
        ];
        Ok(due.into_iter().flatten().min().map(|due| due.max(stream.head.time + WAKE_INTERVAL_MIN)))
    }
}
