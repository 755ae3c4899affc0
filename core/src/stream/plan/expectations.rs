//! The `Nats-Expected-*` headers, with which a write is stored only if the stream is as its sender last saw it.

use tallystream_proto::{
    header, subject,
    v1::{Error, Reason},
};

use super::{
    Damage, Seq,
    bounds::{EXPECTATION_MESSAGES_MAX, EXPECTATION_SUBJECTS_MAX},
    headers::Headers,
    names::{self, quoted},
    rows::Direction,
    rules::Failure,
    state::Stream,
};

fn check_known(headers: &Headers<'_>) -> Result<(), Error> {
    const KNOWN: [&str; 5] = [
        header::EXPECTED_STREAM,
        header::EXPECTED_LAST_MSG_ID,
        header::EXPECTED_LAST_SEQ,
        header::EXPECTED_LAST_SUBJECT_SEQ,
        header::EXPECTED_LAST_SUBJECT_SEQ_SUBJECT,
    ];
    for &(name, value) in &headers.all {
        // A guard that is ignored would let through the very write that it was meant to stop.
        if name.starts_with(header::EXPECTED_PREFIX) && !value.is_empty() && !KNOWN.contains(&name) {
            return Err(Reason::BadRequest.because(format!("{} is not supported", quoted(name))));
        }
    }
    Ok(())
}

impl Stream<'_> {
    /// Checks the expectations of a write to `subject`. Their order among the headers does not change their meaning.
    pub fn check_expectations(&mut self, subject: &str, headers: &Headers<'_>) -> Result<(), Failure> {
        check_known(headers)?;
        let filter = headers.get(header::EXPECTED_LAST_SUBJECT_SEQ_SUBJECT);
        if let Some(filter) = filter {
            names::check_filter(filter)?;
            if headers.get(header::EXPECTED_LAST_SUBJECT_SEQ).is_none() {
                let message = format!(
                    "{} needs {}",
                    header::EXPECTED_LAST_SUBJECT_SEQ_SUBJECT,
                    header::EXPECTED_LAST_SUBJECT_SEQ
                );
                return Err(Reason::BadRequest.because(message).numbered(10193).into());
            }
        }
        for &(name, expected) in headers.all.iter().filter(|(_, value)| !value.is_empty()) {
            let actual = match name {
                header::EXPECTED_LAST_MSG_ID if expected != self.head.last_msg_id => {
                    let message = format!("wrong last msg ID: {}", quoted(&self.head.last_msg_id));
                    return Err(Reason::WrongLastMsgId.because(message).into());
                }
                header::EXPECTED_LAST_SEQ => self.head.last_seq,
                header::EXPECTED_LAST_SUBJECT_SEQ => self.last_seq_under(filter.unwrap_or(subject))?,
                _ => continue,
            };
            let expected: Seq = expected.parse().map_err(|_| {
                Reason::BadRequest.because(format!("{name} must be a sequence, not {}", quoted(expected)))
            })?;
            if expected != actual {
                return Err(Reason::WrongLastSequence.because(format!("wrong last sequence: {actual}")).into());
            }
        }
        Ok(())
    }

    /// The sequence of the newest message that `filter` covers, or 0 if there is none.
    ///
    /// A write cannot be split over several plans, so both ways of looking have a bound of their own.
    fn last_seq_under(&mut self, filter: &str) -> Result<Seq, Failure> {
        if subject::is_literal(filter) {
            return Ok(self.histories.get(&self.draft, filter)?.newest().map_or(0, |newest| newest.seq));
        }
        if let Some(seq) = self.last_seq_by_subjects(filter)? {
            return Ok(seq);
        }
        self.last_seq_by_messages(filter)?.ok_or_else(|| {
            let message = format!(
                "the expectation cannot be checked: over {EXPECTATION_SUBJECTS_MAX} subjects begin as {} does, and it \
                 covers none of the last {EXPECTATION_MESSAGES_MAX} messages; put its wildcards further to the right",
                quoted(filter)
            );
            Reason::BadRequest.because(message).into()
        })
    }

    /// Looks at each subject that `filter` could cover. Gives `None` if there are too many.
    fn last_seq_by_subjects(&mut self, filter: &str) -> Result<Option<Seq>, Damage> {
        // The scan sees only rows, and the plan may have changed histories that are not in rows yet.
        self.histories.flush(&mut self.draft);
        let mut last_seq = 0;
        for (seen, row) in self.histories.scan(&self.draft, subject::literal_prefix(filter), "").enumerate() {
            if seen == EXPECTATION_SUBJECTS_MAX {
                return Ok(None);
            }
            let (subject, history) = row?;
            if subject::matches(filter, &subject) {
                last_seq = last_seq.max(history.newest().map_or(0, |newest| newest.seq));
            }
        }
        Ok(Some(last_seq))
    }

    /// Goes back through the newest messages. Gives `None` if it would have to go too far.
    fn last_seq_by_messages(&mut self, filter: &str) -> Result<Option<Seq>, Damage> {
        let mut from = self.head.last_seq;
        for _ in 0..EXPECTATION_MESSAGES_MAX {
            let Some(seq) = self.log.nearest(&self.draft, from, Direction::Backward)? else { return Ok(Some(0)) };
            if subject::matches(filter, self.log.record(&self.draft, seq)?.subject) {
                return Ok(Some(seq));
            }
            self.step();
            from = seq - 1;
        }
        Ok(None)
    }
}
