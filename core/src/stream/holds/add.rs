//! Adds a hold.
//!
//! Its increments go to different counters, so none of them changes what another has to check. All
//! are therefore checked first and stored afterwards, which is much cheaper than the trial on a
//! copy that an atomic batch needs.

use prost::Message as _;
use tallystream_proto::{
    header,
    v1::{AddHold, Error, Header, HeldCounter, Hold, HoldState, LimitState, Reason, Write},
};

use super::{
    HeldAmount, HoldRow, Holder, bad_request, check_work, counter_of, deadline_after, named_twice,
};
use crate::{
    machine::{Damage, Failure},
    stream::{
        bounds::{HOLD_ANSWER_BYTES_MAX, HOLD_COUNTERS_MAX},
        counters::increment::Increment,
        dedup::fingerprint,
        messages::headers::Headers,
        meters::Usage,
        names::quoted,
        retention::Reserved,
    },
};

/// The headers of a held increment that also apply to a settling beyond its amount.
const TERMS: [&str; 4] = [header::MIN, header::MAX, header::LIMIT, header::RATE];

/// What the checks of one increment have worked out.
struct Checked {
    value: String,
    limits: Vec<LimitState>,
}

impl Holder<'_, '_> {
    pub(super) fn add(&mut self, id: &str, add: &AddHold) -> Result<Hold, Failure> {
        // 1. Read the increments.
        let expires_at = deadline_after(self.cx, add.ttl_nanos)?;
        let writes = writes_of(add)?;
        let mut counters = Vec::with_capacity(writes.len());
        let mut headers = Vec::with_capacity(writes.len());
        for write in &writes {
            let counter = counter_of(self.cx, &write.subject)?;
            if counters.contains(&counter) {
                return Err(named_twice(&counter).into());
            }
            counters.push(counter);
            headers.push(headers_of(write, id)?);
        }
        let mut increments = Vec::with_capacity(writes.len());
        let mut fingerprint = 0_u64;
        for ((write, counter), headers) in writes.iter().zip(&counters).zip(&headers) {
            let increment = Increment::read(self.cx, counter, write, headers)?;
            // A sum does not depend on the order in which a repeat lists the increments.
            let part = fingerprint::of_increment(&write.subject, increment.amount_text());
            fingerprint = fingerprint.wrapping_add(part);
            increments.push(increment);
        }

        // 2. If it is a repeat, show the hold as it is now.
        if let Some(first) = self.find(id)? {
            if first.fingerprint != fingerprint {
                return Err(id_reused(id).into());
            }
            return self.repeat(id, first);
        }

        // 3. Check all increments, and then store them.
        let checked = match Failure::split(self.check_all(&increments))? {
            Ok(checked) => checked,
            Err(refusal) => return Err(self.refuse_all(refusal, &increments)),
        };
        let mut row = HoldRow {
            state: HoldState::Open,
            expires_at,
            fingerprint,
            amounts: Vec::with_capacity(increments.len()),
        };
        let mut shown = Vec::with_capacity(increments.len());
        for (increment, Checked { value, limits }) in increments.iter().zip(checked) {
            let held = self.store_held(increment, &value)?;
            shown.push(HeldCounter {
                subject: held.counter.clone(),
                amount: held.amount.clone(),
                val: value,
                limits,
            });
            row.amounts.push(held);
        }
        self.holds.store(self.cx, id, row);

        Ok(Hold {
            id: id.to_owned(),
            state: HoldState::Open.into(),
            expires_at_unix_nanos: expires_at.0,
            counters: shown,
            ..Hold::default()
        })
    }

    fn check_all(&mut self, increments: &[Increment<'_>]) -> Result<Vec<Checked>, Failure> {
        let mut all_checked = Vec::with_capacity(increments.len());
        let mut reserved = Reserved::default();
        let mut answer_bytes = 0;
        let spent_before = self.cx.draft.spent();
        for increment in increments {
            check_work(self.cx, spent_before)?;
            increment.check_bounds(self.cx, self.store)?;
            // A negative hold makes no room under a limit.
            let usage = Usage {
                amount: &increment.amount.positive_part(),
                ..increment.usage()
            };
            let limits = self.store.meters.check(self.cx, usage)?;
            let value = increment.check_storable(self.cx, self.store, &mut reserved)?;

            answer_bytes += value.len() + limits.iter().map(LimitState::encoded_len).sum::<usize>();
            all_checked.push(Checked { value, limits });
        }

        if answer_bytes > HOLD_ANSWER_BYTES_MAX {
            let message = format!(
                "a hold may have at most {HOLD_ANSWER_BYTES_MAX} bytes of values and totals in its \
                 answer"
            );
            return Err(Reason::MessageTooLarge.because(message).into());
        }
        Ok(all_checked)
    }

    /// Stores one increment of a hold, which brings its counter to `value`.
    fn store_held(&mut self, increment: &Increment<'_>, value: &str) -> Result<HeldAmount, Damage> {
        let counter = increment.subject;
        let time = increment.time.unwrap_or(self.cx.now);
        let seq = self.counters.apply(self.cx, self.store, increment, value)?;
        self.store
            .meters
            .begin_hold(self.cx, counter, time, &increment.amount, seq)?;

        let terms = increment
            .headers
            .iter()
            .filter(|(name, _)| TERMS.contains(name));
        Ok(HeldAmount {
            counter: counter.to_owned(),
            amount: increment.amount_text().to_owned(),
            is_changed: false,
            seq,
            time,
            terms: terms
                .map(|&(name, value)| Header::new(name, value))
                .collect(),
        })
    }
}

fn writes_of(add: &AddHold) -> Result<Vec<Write>, Error> {
    if add.increments.is_empty() || add.increments.len() > HOLD_COUNTERS_MAX {
        return Err(bad_request(format!(
            "a hold has from 1 to {HOLD_COUNTERS_MAX} increments"
        )));
    }
    if add
        .increments
        .iter()
        .any(|increment| increment.producer.is_some())
    {
        return Err(bad_request(
            "an increment of a hold cannot have a producer; give the call one",
        ));
    }
    Ok(add.increments.iter().cloned().map(Write::from).collect())
}

/// The headers of `write` as the hold `id` stores them.
fn headers_of<'a>(write: &'a Write, id: &'a str) -> Result<Headers<'a>, Error> {
    let mut headers = Headers::read(write)?;
    if headers.msg_id.is_some() || headers.txn_id.is_some() {
        let message = "an increment of a hold cannot have a message id or a transaction id; the \
                       hold's own id makes it count once";
        return Err(bad_request(message));
    }
    if headers.has_lease_headers {
        return Err(bad_request("only a bucket's keys have TTLs and fences"));
    }
    headers.all.push((header::HOLD, id));
    Ok(headers)
}

fn id_reused(id: &str) -> Error {
    Reason::IdReused.because(format!(
        "the hold {} was added with other increments; give this one a new id",
        quoted(id)
    ))
}
