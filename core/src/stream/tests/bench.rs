//! The bench: one stream on rows in memory, which a test drives as a leader would.

use std::{
    pin::pin,
    task::{Poll, Waker},
};

use super::*;

/// A stream's rows in memory.
#[derive(Default)]
pub struct MemoryRows {
    pub by_key: BTreeMap<Key, Bytes>,
    /// How many rows have been read.
    pub reads: Cell<usize>,
}

impl Rows for MemoryRows {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Damage> {
        self.reads.update(|reads| reads + 1);
        Ok(self.by_key.get(key).cloned())
    }

    fn range<'a>(&'a self, start: &[u8], end: &[u8], direction: Direction) -> RowIter<'a> {
        let bounds = Key::from_slice(start)..Key::from_slice(end);
        let rows = self.by_key.range(bounds).map(|(key, value)| {
            self.reads.update(|reads| reads + 1);
            Ok((key.clone(), value.clone()))
        });
        match direction {
            Direction::Forward => Box::new(rows),
            Direction::Backward => Box::new(rows.rev()),
        }
    }
}

/// One stream, as its leader would drive it.
pub struct Bench {
    pub rules: StreamRules,
    pub rows: MemoryRows,
    pub index: Mutex<Box<dyn RowIndex>>,
    /// The leader's clock, in nanoseconds since 1970.
    pub now: u64,
    /// When the leader took up its work, by that clock.
    pub leading_since: u64,
    /// The cluster's level.
    pub level: Level,
    /// When the last plan has asked for the next one.
    pub wake_at: Option<Timestamp>,
    /// The revision of the last edit.
    pub revision: u64,
    /// The size of each entry so far.
    pub entries: Vec<usize>,
    /// The entries themselves, once a test has asked for them.
    pub log: Option<Vec<Bytes>>,
}

impl Bench {
    pub fn new(config: StreamConfig) -> Self {
        Self::of_incarnation(1, config)
    }

    pub fn of_incarnation(incarnation: u64, config: StreamConfig) -> Self {
        let home = Home {
            incarnation: Incarnation(incarnation),
            label: format!("contributor {incarnation}"),
            ..Home::default()
        };
        Self {
            rules: StreamRules::new(settings::normalize(config, 1).unwrap(), home),
            rows: MemoryRows::default(),
            index: Mutex::new(new_index(IndexSetup::default())),
            now: 1_700_000_000_000_000_000,
            leading_since: 0,
            level: Level::LATEST,
            wake_at: None,
            revision: 0,
            entries: Vec::new(),
            log: None,
        }
    }

    pub fn counters() -> Self {
        Self::new(settings(true))
    }

    /// A stream of plain messages with this `retention`.
    pub fn retaining(retention: Retention) -> Self {
        Self::new(changed(settings(false), |config| {
            config.set_retention(retention)
        }))
    }

    /// Makes the next plan, and does not apply it.
    pub fn plan(&self, tasks: &mut [Task]) -> Result<Plan, Damage> {
        let base = Base {
            rows: &self.rows,
            index: &self.index,
        };
        let clock = Clock {
            now: Timestamp(self.now),
            leading_since: Timestamp(self.leading_since),
        };
        self.rules.plan(base, clock, self.level, tasks)
    }

    /// Plans and applies one entry. Returns the number of tasks that are finished.
    pub fn step(&mut self, tasks: &mut [Task]) -> usize {
        let plan = self.plan(tasks).unwrap();
        let entry = plan.changes.pack();
        self.apply(&entry);

        if !entry.is_empty() {
            self.entries.push(entry.len());
        }
        if let Some(log) = &mut self.log {
            log.push(entry);
        }
        if let Some(OnCommit(action)) = plan.on_commit {
            action();
        }
        self.wake_at = plan.wake_at;
        plan.finished
    }

    /// Stores the rows of an entry, and deletes at once those that it declares to be garbage.
    fn apply(&mut self, entry: &[u8]) {
        let rows = &mut self.rows.by_key;
        let changes = rows::unpack(entry).unwrap();
        for &(key, value) in &changes {
            self.index.lock().observe((key, value)).unwrap();
            match value {
                Some(value) => rows.insert(key.into(), Bytes::copy_from_slice(value)),
                None => rows.remove(key),
            };
        }

        for (marker, _) in changes {
            if let Some(prefix) = garbage::marked(marker) {
                rows.retain(|key, _| !key.starts_with(prefix));
                rows.remove(marker);
            }
        }
    }

    /// Builds the index anew from the rows, as a restart does.
    pub fn restart(&mut self, setup: IndexSetup) {
        let mut index = new_index(setup);
        index.load(&self.rows).unwrap();
        self.index = Mutex::new(index);
    }

    /// Sets a row behind the core's back.
    pub fn set_row(&mut self, key: &[u8], value: impl Into<Bytes>) {
        self.rows.by_key.insert(key.into(), value.into());
    }

    /// Runs commands that arrived together.
    pub fn run_all(&mut self, commands: Vec<Command>) -> Vec<Outcome> {
        let into_task = |command: Command| Task::new(command.into());
        let mut tasks: Vec<_> = commands.into_iter().map(into_task).collect();
        let mut finished = 0;
        while finished < tasks.len() || self.wake_at.is_some_and(|at| at.0 <= self.now) {
            finished += self.step(&mut tasks[finished..]);
        }
        tasks.into_iter().map(|task| task.outcome).collect()
    }

    pub fn run_one(&mut self, command: Command) -> Outcome {
        self.run_all(vec![command]).remove(0)
    }

    pub fn run_as(&mut self, producer: Option<Producer>, kind: Kind) -> Result<Outcome, Error> {
        let mut outcome = self.run_one(command_as(producer, kind));
        match outcome.refusal.take() {
            Some(refusal) => Err(refusal),
            None => Ok(outcome),
        }
    }

    pub fn run(&mut self, kind: Kind) -> Result<Outcome, Error> {
        self.run_as(None, kind)
    }

    /// Runs a command that must not be refused.
    #[track_caller]
    pub fn must_run(&mut self, kind: Kind) -> Outcome {
        self.run(kind).unwrap()
    }

    pub fn write_as(&mut self, producer: Option<Producer>, write: Write) -> Result<Ack, Error> {
        let outcome = self.run_as(producer, publish(vec![write]))?;
        write_results(outcome).remove(0)
    }

    pub fn write(&mut self, write: Write) -> Result<Ack, Error> {
        self.write_as(None, write)
    }

    /// Publishes a write that must not be refused.
    #[track_caller]
    pub fn must_write(&mut self, write: Write) -> Ack {
        self.write(write).unwrap()
    }

    /// Writes a key of a bucket whose prefix is `a`, and returns its revision.
    pub fn write_key(&mut self, write: KeyWrite) -> Result<u64, Error> {
        self.write(write.into_write("a")?).map(|ack| ack.seq)
    }

    /// Writes a key, which must not be refused.
    #[track_caller]
    pub fn must_write_key(&mut self, write: KeyWrite) -> u64 {
        self.write_key(write).unwrap()
    }

    /// The latest entry of a key under the prefix `a`.
    pub fn entry(&self, key: &str) -> KeyEntry {
        let latest = peer::Latest {
            prefix: "a".into(),
            keys: vec![key.into()],
        };
        self.ask(query::Kind::Latest(latest)).entries.remove(0)
    }

    /// What a watch of all keys gets, in words.
    pub fn changes(&self, position: &mut KeyWatchPosition) -> Vec<String> {
        let (entries, _) = self.watch("a.>", position);
        let in_words = |entry: &KeyEntry| format!("{} {}", entry.operation().name(), entry.key);
        entries.iter().map(in_words).collect()
    }

    pub fn change_hold(&mut self, change: HoldChange) -> Result<Hold, Error> {
        let mut outcome = self.run(change_holds(vec![change]))?;
        outcome.holds.remove(0).into_result()
    }

    /// Makes a change to a hold, which must not be refused.
    #[track_caller]
    pub fn must_change_hold(&mut self, change: HoldChange) -> Hold {
        self.change_hold(change).unwrap()
    }

    pub fn hold(&self, id: &str) -> Result<Hold, Error> {
        let mut answer = self.ask(query::Kind::Hold(id.into()));
        answer
            .refusal
            .map_or_else(|| Ok(answer.holds.remove(0)), Err)
    }

    /// The sorted ids of the open holds, read in pages of two.
    pub fn open_holds(&self) -> Vec<String> {
        let mut ids = Vec::new();
        let mut next_after = Some(String::new());
        while let Some(from) = next_after {
            let answer = self.ask(query::Kind::OpenHolds(peer::OpenHolds { from, limit: 2 }));
            ids.extend(answer.holds.into_iter().map(|hold| hold.id));
            next_after = answer.next_after;
        }
        ids.sort();
        ids
    }

    /// A counter with all of its details, if it has a message.
    pub fn counter(&self, subject: &str) -> Option<SubjectState> {
        let request = Subjects {
            filters: vec![subject.into()],
            with_last_message: true,
            ..Subjects::default()
        };
        self.ask(query::Kind::Subjects(request)).subjects.pop()
    }

    /// What counts against a limit on `window` at `time`, which a dry run finds out.
    #[track_caller]
    pub fn used(&mut self, subject: &str, window: &str, time: Timestamp) -> String {
        let write = with(incr(subject, 0), "Tally-Limit", &format!("0/{window}"));
        let write = with(write, "Tally-Time", &time.to_rfc3339());
        acks(self.run(dry_run(vec![write])))
            .remove(0)
            .limits
            .remove(0)
            .used
    }

    /// A whole sum as one response.
    pub fn sum(&self, request: SumCountersRequest) -> Result<SumCountersResponse, Error> {
        sum_by(request, |query| self.ask(query))
    }

    /// The total of the counters under `filter` from one time or date to another.
    #[track_caller]
    pub fn total(&self, filter: &str, from: &str, to: &str) -> String {
        self.sum(span(filter, from, to)).unwrap().total.unwrap().val
    }

    pub fn edit(&mut self, config: StreamConfig) -> Result<Outcome, Error> {
        let edit = self.edit_command(config);
        self.run(edit)
    }

    /// The numbers of the tables that have rows, beside the head and the settings. A table under an
    /// epoch has 100 added to its number.
    pub fn tables_in_use(&self) -> Vec<u8> {
        let tables = self.rows.by_key.keys().filter_map(|key| match key[..] {
            [1 | 2] => None,
            [9, _, table, ..] => Some(100 + table),
            _ => Some(key[0]),
        });
        let mut tables = Vec::from_iter(tables);
        tables.dedup();
        tables
    }

    /// Opens a new producer.
    pub fn producer(&mut self) -> Producer {
        Producer {
            id: self.run(Kind::OpenProducer(Nothing {})).unwrap().number,
            ..Producer::default()
        }
    }

    /// The command for the next edit, which gives the stream the settings `config`.
    pub fn edit_command(&mut self, config: StreamConfig) -> Kind {
        self.revision += 1;
        Kind::Edit(Edit {
            stream_id: 0,
            revision: self.revision,
            config: Some(settings::normalize_update(config, 1).unwrap()),
        })
    }

    /// Lets time pass, and does what the core asked to be woken for.
    pub fn wait(&mut self, duration: Duration) {
        self.now += duration.as_nanos() as u64;
        self.run_all(Vec::new());
    }

    /// Returns `None` if the query has to wait for a job.
    pub fn try_answer(&self, query: &Query) -> Result<Option<Answer>, Damage> {
        self.rules
            .answer(&self.rows, Timestamp(self.now), self.level, query)
    }

    pub fn ask(&self, kind: query::Kind) -> Answer {
        self.try_answer(&query_of(kind)).unwrap().unwrap()
    }

    pub fn state(&self) -> StreamState {
        self.info().state.unwrap()
    }

    /// All messages that `filter` covers.
    pub fn scan(&self, filter: &str, backward: bool) -> Vec<Message> {
        let mut scan = Scan {
            filter: filter.into(),
            to: u64::MAX,
            backward,
            ..Scan::default()
        };
        if backward {
            scan.from = u64::MAX;
            scan.to = 0;
        }

        let mut messages = Vec::new();
        loop {
            let answer = self.ask(query::Kind::Scan(scan.clone()));
            messages.extend(answer.messages);
            match answer.next_seq {
                Some(next_seq) => scan.from = next_seq,
                None => return messages,
            }
        }
    }

    /// Each subject with its number of messages and its value, read in pages of two.
    pub fn subjects(&self, filters: &[&str]) -> Vec<(String, u64, String)> {
        let mut request = Subjects {
            filters: filters.iter().map(|filter| filter.to_string()).collect(),
            limit: 2,
            with_last_message: true,
            ..Subjects::default()
        };

        let mut subjects = Vec::new();
        loop {
            let answer = self.ask(query::Kind::Subjects(request.clone()));
            for state in answer.subjects {
                subjects.push((state.subject, state.messages, state.val));
            }
            match answer.next_after {
                Some(after) => request.after = after,
                None => return subjects,
            }
        }
    }

    /// A counter's value, or `None` if the subject has no message.
    pub fn value(&self, subject: &str) -> Option<String> {
        self.subjects(&[subject]).pop().map(|(.., val)| val)
    }

    /// The sequences of all stored messages.
    pub fn seqs(&self) -> Vec<u64> {
        let messages = self.scan(">", false);
        messages.iter().map(|message| message.seq).collect()
    }

    /// The sequence and the delivery count of each delivery.
    pub fn deliveries(&mut self, fetch: Kind) -> Vec<(u64, u64)> {
        let mut deliveries = Vec::new();
        for delivery in self.must_run(fetch).deliveries {
            deliveries.push((delivery.message.unwrap().seq, delivery.deliveries));
        }
        deliveries
    }

    /// Takes the notices of the plans so far.
    pub fn notices(&self) -> Vec<Notice> {
        let mut task = std::task::Context::from_waker(Waker::noop());
        match pin!(self.rules.notices().take()).poll(&mut task) {
            Poll::Ready(batch) => batch.notices,
            Poll::Pending => Vec::new(),
        }
    }

    /// Describes a consumer, with all of its pending messages counted.
    pub fn consumer(&self, name: &str) -> ConsumerInfo {
        let ask = |count_from| {
            self.ask(query::Kind::Consumer(peer::ConsumerState {
                consumer: Some(named(name)),
                count_from,
            }))
        };
        let mut answer = ask(None);
        let mut info = answer.consumer.unwrap();
        while answer.next_seq.is_some() {
            answer = ask(answer.next_seq);
            info.num_pending += answer.consumer.unwrap().num_pending;
        }
        info
    }

    /// Follows keys under the prefix `a` as far as they go, and says whether any revisions were
    /// gone.
    pub fn watch(&self, filter: &str, position: &mut KeyWatchPosition) -> (Vec<KeyEntry>, bool) {
        let mut entries = Vec::new();
        let mut has_gap = false;
        loop {
            let changes = peer::Changes {
                prefix: "a".into(),
                filter: filter.into(),
                position: Some(*position),
                ..Default::default()
            };
            let answer = self.ask(query::Kind::Changes(changes));
            let page = answer.changes.unwrap();
            *position = page.position.unwrap();
            has_gap |= page.gone.is_some();
            entries.extend(page.entries);
            if answer.idle.is_some() {
                return (entries, has_gap);
            }
        }
    }

    /// Reads the next page of `feed` from `upstream`, and returns the command that takes it in.
    pub fn pull(&self, feed: &peer::feed::Kind, upstream: &Self) -> peer::Ingest {
        let feed = peer::Feed {
            kind: Some(feed.clone()),
        };
        let request = self.ask(query::Kind::Resume(feed.clone())).resume.unwrap();
        let previous = request.after;
        let answer = upstream.ask(query::Kind::Follow(peer::Follow {
            request: Some(request),
            lineage_version: None,
        }));
        peer::Ingest {
            feed: Some(feed),
            previous,
            page: Some(answer.followed.unwrap()),
        }
    }

    /// Takes in all that `upstream` has, and says whether that was anything.
    pub fn catch_up(&mut self, feed: &peer::feed::Kind, upstream: &Self) -> Result<bool, Error> {
        let mut has_moved = false;
        loop {
            let ingest = self.pull(feed, upstream);
            let is_last = ingest.page.as_ref().unwrap().cursor == ingest.previous;
            self.run(Kind::Ingest(ingest))?;
            if is_last {
                return Ok(has_moved);
            }
            has_moved = true;
        }
    }

    pub fn info(&self) -> tallystream_proto::v1::StreamInfo {
        let answer = self.ask(query::Kind::Info(Default::default()));
        answer.info.unwrap()
    }

    pub fn recount(&self, subject: &str) -> peer::Tally {
        let recount = peer::Recount {
            subject: subject.into(),
            from: 0,
            to: u64::MAX,
        };
        self.ask(query::Kind::Recount(recount)).tally.unwrap()
    }

    /// Publishes `count` writes, in batches.
    pub fn fill(&mut self, count: usize, write: impl Fn(usize) -> Write) {
        for first in (0..count).step_by(1000) {
            let end = count.min(first + 1000);
            self.must_run(publish((first..end).map(&write).collect()));
        }
    }

    pub fn stored_bytes(&self) -> usize {
        self.rows.by_key.values().map(Bytes::len).sum()
    }
}
