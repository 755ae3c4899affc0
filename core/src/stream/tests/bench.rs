//! The bench: one stream on rows in memory, which a test drives as a leader would.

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
        let rows = self
            .by_key
            .range(Key::from_slice(start)..Key::from_slice(end));
        let rows = rows
            .inspect(|_| self.reads.update(|reads| reads + 1))
            .map(|(key, value)| Ok((key.clone(), value.clone())));
        if direction == Direction::Forward {
            Box::new(rows)
        } else {
            Box::new(rows.rev())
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
    /// The cluster's.
    pub level: Level,
    pub wake_at: Option<Timestamp>,
    pub revision: u64,
    /// The size of each entry so far.
    pub entries: Vec<usize>,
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
            index: Mutex::new(new_index(1)),
            now: 1_700_000_000_000_000_000,
            leading_since: 0,
            level: Level::LATEST,
            wake_at: None,
            revision: 0,
            entries: Vec::new(),
        }
    }

    pub fn counters() -> Self {
        Self::new(settings(true))
    }

    /// Plans and applies one entry, and gives the number of tasks finished.
    pub fn step(&mut self, tasks: &mut [Task]) -> usize {
        let clock = Clock {
            now: Timestamp(self.now),
            leading_since: Timestamp(self.leading_since),
        };
        let plan = self
            .rules
            .plan(
                Base {
                    rows: &self.rows,
                    index: &self.index,
                },
                clock,
                self.level,
                tasks,
            )
            .unwrap();
        let packed = plan.changes.pack();
        let changes = rows::unpack(&packed).unwrap();
        for &(key, value) in &changes {
            self.index.lock().observe((key, value)).unwrap();
            match value {
                Some(value) => self
                    .rows
                    .by_key
                    .insert(key.into(), Bytes::copy_from_slice(value)),
                None => self.rows.by_key.remove(key),
            };
        }
        for (marker, prefix) in changes
            .iter()
            .filter_map(|(key, _)| Some((key, garbage::marked(key)?)))
        {
            self.rows
                .by_key
                .retain(|key, _| !key.starts_with(prefix) && key.as_slice() != *marker);
        }
        self.entries
            .extend(Some(packed.len()).filter(|bytes| *bytes > 0));
        self.wake_at = plan.wake_at;
        plan.finished
    }

    /// Runs commands that arrived together.
    pub fn run_all(&mut self, commands: Vec<Command>) -> Vec<Outcome> {
        let mut tasks: Vec<_> = commands
            .into_iter()
            .map(|command| Task::new(command.into()))
            .collect();
        let mut finished = 0;
        while finished < tasks.len() || self.wake_at.is_some_and(|at| at.0 <= self.now) {
            finished += self.step(&mut tasks[finished..]);
        }
        tasks.into_iter().map(|task| task.outcome).collect()
    }

    pub fn run_as(&mut self, producer: Option<Producer>, kind: Kind) -> Result<Outcome, Error> {
        let mut outcome = self
            .run_all(vec![Command {
                producer,
                kind: Some(kind),
                ..Command::default()
            }])
            .remove(0);
        outcome.refusal.take().map_or(Ok(outcome), Err)
    }

    pub fn run(&mut self, kind: Kind) -> Result<Outcome, Error> {
        self.run_as(None, kind)
    }

    pub fn write_as(&mut self, producer: Option<Producer>, write: Write) -> Result<Ack, Error> {
        self.run_as(producer, publish(vec![write]))?
            .results
            .remove(0)
            .into_result()
    }

    pub fn write(&mut self, write: Write) -> Result<Ack, Error> {
        self.write_as(None, write)
    }

    /// In a bucket under the prefix `a`.
    pub fn write_key(&mut self, write: KeyWrite) -> Result<u64, Error> {
        self.write(write.into_write("a")?).map(|ack| ack.seq)
    }

    pub fn entry(&self, key: &str) -> KeyEntry {
        self.ask(query::Kind::Latest(peer::Latest {
            prefix: "a".into(),
            keys: vec![key.into()],
        }))
        .entries
        .remove(0)
    }

    /// What a watch of all keys gets, in words.
    pub fn changes(&self, position: &mut KeyWatchPosition) -> Vec<String> {
        self.watch("a.>", position)
            .0
            .iter()
            .map(|entry| format!("{} {}", entry.operation().name(), entry.key))
            .collect()
    }

    pub fn producer(&mut self) -> Producer {
        Producer {
            id: self.run(Kind::OpenProducer(Nothing {})).unwrap().number,
            ..Producer::default()
        }
    }

    pub fn edit_command(&mut self, config: StreamConfig) -> Kind {
        self.revision += 1;
        Kind::Edit(Edit {
            stream_id: 0,
            revision: self.revision,
            config: Some(settings::normalize(config, 1).unwrap()),
        })
    }

    /// Lets time pass, and does what the core asked to be woken for.
    pub fn wait(&mut self, duration: Duration) {
        self.now += duration.as_nanos() as u64;
        self.run_all(Vec::new());
    }

    pub fn try_answer(&self, query: &Query) -> Result<Option<Answer>, Damage> {
        self.rules
            .answer(&self.rows, Timestamp(self.now), self.level, query)
    }

    pub fn ask(&self, kind: query::Kind) -> Answer {
        self.try_answer(&Query {
            kind: Some(kind),
            ..Query::default()
        })
        .unwrap()
        .unwrap()
    }

    pub fn state(&self) -> StreamState {
        self.info().state.unwrap()
    }

    pub fn scan(&self, filter: &str, backward: bool) -> Vec<Message> {
        let (from, to) = if backward {
            (u64::MAX, 0)
        } else {
            (0, u64::MAX)
        };
        let (mut messages, mut next) = (Vec::new(), Some(from));
        while let Some(from) = next {
            let answer = self.ask(query::Kind::Scan(Scan {
                filter: filter.into(),
                from,
                to,
                backward,
                ..Scan::default()
            }));
            messages.extend(answer.messages);
            next = answer.next_seq;
        }
        messages
    }

    /// Each subject with its number of messages and its value, read in pages of two.
    pub fn subjects(&self, filters: &[&str]) -> Vec<(String, u64, String)> {
        let (mut subjects, mut next) = (Vec::new(), Some(String::new()));
        while let Some(after) = next {
            let filters = filters.iter().map(|filter| filter.to_string()).collect();
            let answer = self.ask(query::Kind::Subjects(Subjects {
                filters,
                after,
                limit: 2,
                with_last_message: true,
                ..Subjects::default()
            }));
            subjects.extend(
                answer
                    .subjects
                    .into_iter()
                    .map(|state| (state.subject, state.messages, state.val)),
            );
            next = answer.next_after;
        }
        subjects
    }

    pub fn value(&self, subject: &str) -> Option<String> {
        self.subjects(&[subject]).pop().map(|(.., val)| val)
    }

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
        let (mut entries, mut has_gap) = (Vec::new(), false);
        loop {
            let changes = peer::Changes {
                prefix: "a".into(),
                filter: filter.into(),
                position: Some(*position),
                ..Default::default()
            };
            let answer = self.ask(query::Kind::Changes(changes));
            let page = answer.changes.unwrap();
            (*position, has_gap) = (page.position.unwrap(), has_gap || page.gone.is_some());
            entries.extend(page.entries);
            if answer.idle.is_some() {
                return (entries, has_gap);
            }
        }
    }

    /// Reads the next page of `feed` from `upstream`, and gives the command that takes it in.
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
        self.ask(query::Kind::Info(Default::default()))
            .info
            .unwrap()
    }

    pub fn recount(&self, subject: &str) -> peer::Tally {
        self.ask(query::Kind::Recount(peer::Recount {
            subject: subject.into(),
            from: 0,
            to: u64::MAX,
        }))
        .tally
        .unwrap()
    }

    /// Publishes `count` writes, in batches.
    pub fn fill(&mut self, count: usize, write: impl Fn(usize) -> Write) {
        for first in (0..count).step_by(1000) {
            self.run(publish(
                (first..count.min(first + 1000)).map(&write).collect(),
            ))
            .unwrap();
        }
    }

    pub fn stored_bytes(&self) -> usize {
        self.rows.by_key.values().map(Bytes::len).sum()
    }
}
