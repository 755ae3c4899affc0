//! Reads and deletes ranges of keys.

use tallystream_proto::{
    header,
    peer::{Answer, DeleteKeys, Keys, Outcome, Subjects},
    v1::KeyOperation,
};

use super::{bucket, entry_of};
use crate::stream::{
    Damage,
    head::{Job, Work},
    names,
    record::NewMessage,
    rules::Failure,
    state::Stream,
};

impl Stream<'_> {
    /// Among changed keys, markers count too: the reader may have the values that they hide.
    pub fn range_entries(&mut self, request: &Keys, answer: &mut Answer) -> Result<(), Failure> {
        let subjects = Subjects { with_last_message: true, ..request.subjects.clone().unwrap_or_default() };
        self.subjects(&subjects, answer)?;
        let messages = std::mem::take(&mut answer.subjects).into_iter().filter_map(|state| state.last_message);
        let entries = messages.map(|message| entry_of(message, &request.prefix));
        answer.entries =
            entries.filter(|it| subjects.changed_after.is_some() || it.operation() == KeyOperation::Put).collect();
        Ok(())
    }

    pub fn delete_keys(&mut self, range: &DeleteKeys) -> Result<Outcome, Failure> {
        bucket::check_writable(self.config)?;
        range.subjects.iter().try_for_each(|subjects| names::filters_or_all(&subjects.filters).map(drop))?;
        if range.purge {
            self.check_purge_allowed()?;
        }
        self.head.job = Some(Job::of(Work::DeleteKeys(range.clone())));
        Ok(Outcome::default())
    }

    /// Says whether there may be more to do.
    pub fn delete_some_keys(&mut self, range: &mut DeleteKeys, deleted: &mut u64) -> Result<bool, Damage> {
        let (subjects, mut page) = (range.subjects.get_or_insert_default(), Answer::default());
        self.histories.flush(&mut self.draft);
        self.subjects_in_order(subjects, &Vec::from_iter(subjects.filters.iter().map(String::as_str)), &mut page)?;
        for state in page.subjects {
            if !self.delete_key(&state.subject, range.purge, deleted)? {
                return Ok(true);
            }
            subjects.after = state.subject;
        }
        Ok(page.next_after.map(|after| subjects.after = after).is_some())
    }

    /// Says whether it is done. If not, the plan is full.
    fn delete_key(&mut self, subject: &str, purge: bool, deleted: &mut u64) -> Result<bool, Damage> {
        let headers: &[_] = match purge {
            true => &[(header::KV_OPERATION, "PURGE"), (header::ROLLUP, "sub")],
            false => &[(header::KV_OPERATION, "DEL")],
        };
        let marker = NewMessage { subject, headers, body: &[], mirrored: None };
        let has_value = self.newest_value(subject)?.is_some();
        let is_wanted = has_value || purge && self.histories.get(&self.draft, subject)?.count > 1;
        // In a full bucket, the key's own history gives way.
        while is_wanted && !self.draft.is_overdrawn() {
            let count = self.histories.get(&self.draft, subject)?.count;
            let gives_way = count > 0 && (purge || !self.has_room_for(&marker));
            if gives_way {
                self.remove_oldest(subject)?;
            }
            if !gives_way || count == 1 {
                *deleted += u64::from(has_value);
                return self.store_marker(&marker).map(|()| true);
            }
        }
        Ok(!is_wanted)
    }
}
