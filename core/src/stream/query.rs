//! Reads. Each does a bounded amount of work, and says where to go on if it stopped early.

use std::collections::BTreeMap;

use tallystream_proto::{
    header,
    peer::{Answer, Idle, Query, Recount, Scan, Tally, query::Kind},
    v1::{Error, Reason, StreamInfo, StreamState},
};

use super::{
    Damage, Seq, Timestamp,
    bounds::{BATCH_WRITES_MAX, PAGE_ITEMS_MAX, PLAN_BYTES},
    digest, names,
    number::{self, Number, add_to},
    rows::Direction,
    rules::{Failure, no_such},
    selection::{Found, Selection},
    state::Stream,
};

pub fn page_size(asked: u32) -> usize {
    if asked == 0 { PAGE_ITEMS_MAX } else { PAGE_ITEMS_MAX.min(asked as usize) }
}

impl Stream<'_> {
    pub fn answer(&mut self, query: &Query) -> Result<Answer, Failure> {
        self.check_route(&query.routed_by)?;
        let mut answer =
            Answer { last_seq: self.head.last_seq, counters: self.config.allow_msg_counter, ..Answer::default() };
        match &query.kind {
            Some(Kind::Info(info)) => answer.info = Some(self.info(&info.other_nodes)?),
            Some(Kind::Scan(scan)) => self.scan(scan, query.seen, &mut answer)?,
            Some(Kind::Subjects(subjects)) => self.subjects(subjects, &mut answer)?,
            Some(Kind::Recount(recount)) => self.recount(recount, &mut answer)?,
            Some(Kind::Digest(digest)) => answer.digest = Some(digest::advance(&self.draft, digest)?),
            Some(Kind::Consumer(state)) => self.describe_consumer(state, &mut answer)?,
            Some(Kind::ConsumerNames(page)) => self.consumer_names(page, &mut answer)?,
            Some(Kind::Readiness(consumer)) => answer.idle = self.idleness(consumer, query.seen)?,
            Some(Kind::Events(request)) => self.events(request, &mut answer)?,
            Some(Kind::Latest(latest)) => answer.entries = self.latest_entries(latest)?,
            Some(Kind::Keys(keys)) => self.live_keys(keys, &mut answer)?,
            Some(Kind::Entries(keys)) => self.range_entries(keys, &mut answer)?,
            Some(Kind::Changes(changes)) => self.changes(changes, query.seen, &mut answer)?,
            Some(Kind::Follow(follow)) => self.follow(follow, query.seen, &mut answer)?,
            Some(Kind::Resume(feed)) => answer.resume = Some(self.resume(feed)?),
            Some(Kind::Roster(page)) => self.roster(page, &mut answer)?,
            Some(Kind::Count(scan)) => self.count_scan(scan, &mut answer)?,
            Some(Kind::LastMessages(last)) => {
                let subjects = last.subjects.iter().map(Ok);
                answer.messages = self.read_newest(subjects, |stream, seq| stream.log.message(&stream.draft, seq))?;
            }
            // It needs the log too, and so the group answers it before it gets here.
            Some(kind @ Kind::Export(_)) => return Err(no_such("a stream", "query", Some(kind)).into()),
            // The caller only wants to know how far the state has come.
            None => answer.level = self.head.level,
        }
        Ok(answer)
    }

    fn info(&mut self, other_nodes: &[u64]) -> Result<StreamInfo, Damage> {
        let head = &self.head;
        let state = StreamState {
            messages: head.messages,
            bytes: head.bytes,
            first_seq: head.first_seq,
            last_seq: head.last_seq,
            num_subjects: head.subjects,
            consumer_count: head.consumers.count,
            num_deleted: if head.messages == 0 { 0 } else { head.last_seq + 1 - head.first_seq - head.messages },
        };
        let (sources, warnings) = (self.describe_feeds(other_nodes)?, self.double_counts()?);
        Ok(StreamInfo {
            config: Some(self.config.clone()),
            state: Some(state),
            sources,
            warnings,
            first_time_unix_nanos: self.time_near(state.first_seq, Direction::Forward)?,
            last_time_unix_nanos: self.time_near(state.last_seq, Direction::Backward)?,
            ..StreamInfo::default()
        })
    }

    /// When the nearest message from `seq` on was stored, or 0.
    fn time_near(&mut self, seq: Seq, direction: Direction) -> Result<Timestamp, Damage> {
        let nearest = self.log.nearest(&self.draft, seq, direction)?;
        nearest.map_or(Ok(0), |seq| Ok(self.log.record(&self.draft, seq)?.time))
    }

    /// Reads the newest message of as many of the subjects, from the first on, as fit in an answer. A subject that has none
    /// gets the default.
    pub fn read_newest<T: Default + Clone>(
        &mut self,
        subjects: impl ExactSizeIterator<Item = Result<impl AsRef<str>, Error>>,
        read: impl Fn(&mut Self, Seq) -> Result<T, Damage>,
    ) -> Result<Vec<T>, Failure> {
        if subjects.len() > BATCH_WRITES_MAX {
            return Err(Reason::BadRequest.because(format!("a read takes at most {BATCH_WRITES_MAX} keys")).into());
        }
        let (mut wanted, mut bytes) = (Vec::with_capacity(subjects.len()), 0);
        for (place, subject) in subjects.enumerate() {
            if bytes >= PLAN_BYTES as u64 {
                break;
            }
            let newest = self.histories.peek_newest(&self.draft, subject?.as_ref())?;
            bytes += newest.map_or(0, |newest| newest.bytes);
            wanted.push((newest.map(|newest| newest.seq), place));
        }
        // In the order of their sequences, the messages of one block cost one read.
        wanted.sort_unstable();
        let mut found = vec![T::default(); wanted.len()];
        for (seq, place) in wanted.into_iter().filter_map(|(seq, place)| Some((seq?, place))) {
            found[place] = read(self, seq)?;
        }
        Ok(found)
    }

    fn count_scan(&mut self, scan: &Scan, answer: &mut Answer) -> Result<(), Failure> {
        let filters = [names::filter_or_all(&scan.filter)?.to_owned()];
        let from = if scan.from_time > 0 { scan.from.max(self.seq_at_time(scan.from_time)?) } else { scan.from };
        let (count, stopped_at) = self.count(&Selection { filters: &filters, latest_upto: 0 }, from.max(1))?;
        (answer.count, answer.next_seq) = (count, Some(stopped_at).filter(|seq| *seq <= self.head.last_seq));
        Ok(())
    }

    fn scan(&mut self, scan: &Scan, seen: Seq, answer: &mut Answer) -> Result<(), Failure> {
        let filter = names::filter_or_all(&scan.filter)?;
        let (mut from, direction) = match scan.backward {
            false if scan.from_time > 0 => (scan.from.max(self.seq_at_time(scan.from_time)?), Direction::Forward),
            false => (scan.from.max(self.head.first_seq).max(seen.saturating_add(1)), Direction::Forward),
            true => (scan.from.min(self.head.last_seq), Direction::Backward),
        };
        answer.next_seq = loop {
            match self.find(filter, from, scan.to, direction)? {
                Found::At(seq) if answer.messages.len() >= page_size(scan.limit) || self.draft.is_full() => {
                    break Some(seq);
                }
                Found::At(seq) => {
                    answer.messages.push(self.log.message(&self.draft, seq)?);
                    from = if scan.backward { seq - 1 } else { seq + 1 };
                    // Whoever gets one message has no use for the search for another.
                    if scan.limit == 1 {
                        break Some(from);
                    }
                }
                Found::Paused(seq) => break Some(seq),
                Found::Nothing => break None,
            }
        };
        if answer.messages.is_empty() && answer.next_seq.is_none() {
            answer.idle = Some(Idle { seen: self.head.last_seq, lasts: None });
        }
        Ok(())
    }

    fn recount(&mut self, request: &Recount, answer: &mut Answer) -> Result<(), Failure> {
        names::check_subject(&request.subject)?;
        let val = self.counter_value(&request.subject)?;
        let trimmed = self.histories.get(&self.draft, &request.subject)?.removed;
        let (mut tally, mut sum) = (Tally { trimmed, val, ..Tally::default() }, Number::ZERO);
        let (mut from, mut by_source) = (request.from, BTreeMap::new());
        while let Found::At(seq) = self.find(&request.subject, from, request.to, Direction::Forward)? {
            if tally.increments > 0 && self.draft.is_full() {
                answer.next_seq = Some(seq);
                break;
            }
            let message = self.log.message(&self.draft, seq)?;
            let broken = || Damage::new(format!("message {seq} is not an increment"));
            let amount = Number::stored(message.header(header::INCR).ok_or_else(broken)?)?;
            if tally.increments == 0 {
                let after = Number::stored(number::value_in(&message.body).ok_or_else(broken)?)?;
                tally.opening = (after - amount.clone()).text();
            }
            if let Some((source, _)) = message.header(header::STREAM_SOURCE).and_then(|origin| origin.split_once(' ')) {
                add_to(&mut by_source, source, amount.clone());
            }
            sum = sum + amount;
            tally.increments += 1;
            from = seq + 1;
        }
        answer.tally =
            Some(Tally { sum: sum.text(), sources: self.recount_sources(&request.subject, by_source)?, ..tally });
        Ok(())
    }
}
