//! Changes to a counter that come from elsewhere: from an aggregate's source, or from another
//! contributor.
//!
//! Both arrive as values and not as increments, and what is stored is the difference. So a message
//! that never arrives costs the total nothing, and one that arrives twice is not counted twice.

use prost::Message as _;
use tallystream_proto::{
    Level, header,
    v1::{CounterState, Reason},
};

use super::{Counted, Counters, Sighting, merge, portions::Portions, shares::LastShare};
use crate::{
    machine::{Damage, Draft, Failure},
    stream::{
        Seq,
        bounds::COUNTER_STATE_BYTES_MAX,
        context::Context,
        head::Job,
        messages::record::{HeaderList, NewMessage},
        names::{self, quoted},
        number::{self, Number},
        retention::Store,
    },
};

/// A value that one of an aggregate's sources has shown.
pub struct SourcedValue<'a> {
    /// The aggregate's counter that it feeds.
    pub subject: &'a str,
    pub value: Number,
    pub sighting: Sighting<'a>,
    /// Whether an earlier incarnation of the source has been counted beyond this sequence.
    pub is_replayed: bool,
    /// The increment that began it all, in the first tier, if the message stands for one.
    pub counted: Option<Counted>,
    /// Whether the aggregate has taken that very increment from an earlier incarnation.
    pub is_repeated: bool,
    /// The increment's `Tally-Adjustment`, if it set a value and so counts in no window.
    pub adjustment: Option<&'a str>,
    /// The source's own headers.
    pub headers: &'a [(&'a str, &'a str)],
    /// The `Nats-Stream-Source` of the message to store.
    pub origin: &'a str,
}

impl Counters {
    /// Adds the difference between a source's value and the last one that it has shown.
    /// Only the increment's own amount goes into the windows, at the first open moment if its own
    /// time is closed. The rest has no known time.
    ///
    /// If the message is too large, it is counted without its headers, and that is then reported as
    /// a refusal. Skipping it would leave the total wrong until the counter's next message.
    pub fn add_sourced(
        &mut self,
        cx: &mut Context<'_>,
        store: &mut Store,
        sourced: &SourcedValue<'_>,
    ) -> Result<(), Failure> {
        let subject = sourced.subject;
        let last = match self.shares.last(&cx.draft, subject, &sourced.sighting)? {
            LastShare::Counted => return Ok(()),
            LastShare::Never => None,
            LastShare::Value(value) => Some(value),
        };
        let is_known = last.is_some();
        let delta = sourced.value.clone() - last.unwrap_or(Number::ZERO);
        let counted = sourced.counted.as_ref();
        let new_increment = counted.filter(|_| !(is_known && sourced.is_repeated));
        let own_amount = new_increment.map_or(Number::ZERO, |new| new.amount.clone());
        let is_timed = cx.cluster_level() >= Level::TWO;
        let has_news = !delta.is_zero() || (is_timed && !own_amount.is_zero());
        if is_known && sourced.is_replayed && !has_news {
            // A restored source shows the value that was counted before, so there is nothing to
            // correct.
            return Ok(self.record_share(cx, store, sourced)?);
        }

        let value = (super::value_of(cx, store, subject)? + delta.clone()).bounded_text()?;
        let body = number::body_of(&value);
        let whole = NewMessage::new(subject, sourced.headers, &body);
        let size_flaw = Store::check_size(cx, &whole).err();
        let bare = NewMessage::new(subject, &[], &body);
        if let Err(full) = store.check_room(cx, &bare) {
            Store::check_could_ever_fit(cx, &bare)?;
            return Err(full);
        }

        self.record_share(cx, store, sourced)?;
        let time = new_increment.map_or(cx.now, |new| new.time);
        let time = time.max(store.meters.closed_before());
        if let (Some(new), None) = (new_increment, sourced.adjustment) {
            store.meters.count(cx, subject, time, &new.amount)?;
        }
        let unplaced = delta.clone() - own_amount.clone();
        store.meters.count_unplaced(cx, subject, unplaced)?;

        let passed_on = Counted {
            time,
            amount: own_amount,
        };
        let passed_on = passed_on.header_value(&delta);
        let delta = delta.text();
        let mut headers = HeaderList::from_slice(&[
            (header::INCR, delta.as_str()),
            (header::STREAM_SOURCE, sourced.origin),
        ]);
        // The next tier may have windows even if this one has none.
        if is_timed {
            headers.push((header::COUNTED, &passed_on));
        }
        if let Some(adjustment) = sourced.adjustment {
            headers.push((header::ADJUSTMENT, adjustment));
        }
        if size_flaw.is_none() {
            headers.extend_from_slice(sourced.headers);
        }
        let message = NewMessage::new(subject, &headers, &body);
        self.store_value(cx, store, &message, &value)?;

        if let Some(flaw) = size_flaw {
            let message = format!("{flaw}; it was counted, without its headers");
            return Err(flaw.reason().because(message).into());
        }
        Ok(())
    }

    /// Remembers `sourced` as the last value that its source's counter has shown.
    fn record_share(
        &mut self,
        cx: &mut Context<'_>,
        store: &mut Store,
        sourced: &SourcedValue<'_>,
    ) -> Result<(), Damage> {
        self.shares.record(
            &mut cx.draft,
            &mut store.messages,
            sourced.subject,
            &sourced.sighting,
            &sourced.value,
        )
    }

    /// Takes in what the contributor `from` knows of a counter. No limit refuses that, or else the
    /// contributors would never agree.
    pub fn merge(
        &mut self,
        cx: &mut Context<'_>,
        store: &mut Store,
        remote: &CounterState,
        from: &str,
    ) -> Result<(), Failure> {
        let subject = &remote.subject;
        names::check_subject(subject)?;
        if remote.encoded_len() > COUNTER_STATE_BYTES_MAX || !merge::is_sound(remote) {
            let counter = quoted(subject);
            let message = format!("the portions of {counter} are malformed or too large");
            return Err(Reason::BadRequest.because(message).into());
        }
        cx.draft.spend(remote.encoded_len());

        let Some(merged) = self.portions.merge(&cx.draft, remote)? else {
            return Ok(());
        };
        let total = merge::total(merged)?;
        let history = store.messages.history(&cx.draft, subject)?;
        match total {
            // Another contributor has deleted the counter.
            None if history.count > 0 => store.start_job(Job::purge(subject, Seq::MAX, 0)),
            Some(total) if total.text() != history.value => {
                let value = total.text();
                let delta = (total - Number::stored(&history.value)?).text();
                let headers = [(header::INCR, delta.as_str()), (header::MERGED_FROM, from)];
                let body = number::body_of(&value);
                let message = NewMessage::new(subject, &headers, &body);
                self.store_value(cx, store, &message, &value)?;
            }
            _ => {}
        }
        Ok(())
    }

    /// The number of the latest change to any counter with portions.
    pub fn last_change(&self) -> u64 {
        self.portions.last_change()
    }

    /// A page of the counters that have changed since the change `after`, for another contributor.
    /// Also returns the last change that the page covers.
    pub fn changed_since(
        draft: &Draft<'_>,
        after: u64,
    ) -> Result<(Vec<CounterState>, u64), Damage> {
        Portions::changed_since(draft, after)
    }
}
