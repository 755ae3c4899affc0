//! Ends a hold: settles it, releases it, or lets it expire.
//!
//! Each ending gives every counter a final amount, which is zero unless the hold is settled. The
//! difference from the held amount is stored as a *correction*. That is an ordinary increment,
//! which names the hold and counts at the hold's time. If that has been closed since, it counts at
//! the first open moment.
//!
//! Any final amount between zero and the held one was allowed for when the hold was added, so
//! nothing refuses it. Only the *excess* beyond that has to be checked.

use tallystream_proto::{
    header,
    v1::{Error, Hold, HoldState, SettleHold},
};

use super::{
    HeldAmount, HoldRow, Holder, bad_request, check_work, counter_of, has_ended, named_twice, read,
};
use crate::{
    machine::{Damage, Failure, Timestamp},
    stream::{
        bounds::HOLD_COUNTERS_MAX,
        counters::{self, increment::Increment},
        messages::record::HeaderList,
        meters::limit,
        number::Number,
        retention::{Reserved, Store},
    },
};

/// What an ending makes of one counter.
struct Closing {
    held: HeldAmount,
    /// `None` for a further counter, which only the settling names.
    held_amount: Option<Number>,
    final_amount: Number,
    /// Whether a settling gives the counter an amount.
    is_named: bool,
}

impl Closing {
    /// Leaves a counter with its held amount.
    fn unchanged(held: HeldAmount) -> Result<Self, Damage> {
        let amount = Number::stored(&held.amount)?;
        Ok(Self {
            held,
            held_amount: Some(amount.clone()),
            final_amount: amount,
            is_named: false,
        })
    }

    /// In a hold that is already settled: whether this asks for the same amount again. A counter
    /// that it leaves out asks for the amount that was held.
    fn is_repeat(&self) -> bool {
        self.correction().is_zero() && (self.is_named || !self.held.is_changed)
    }

    fn correction(&self) -> Number {
        self.final_amount.clone() - self.held_amount.clone().unwrap_or_default()
    }

    /// The part of the final amount that lies beyond the range from zero to the held amount.
    fn excess(&self) -> Number {
        let held = self.held_amount.clone().unwrap_or_default();
        let above = self.final_amount.clone() - held.positive_part();
        let below = self.final_amount.clone() - held.negative_part();
        above.positive_part() + below.negative_part()
    }

    /// The bounds, limits and rates of the held increment that `excess` moves toward.
    fn terms_for(&self, excess: &Number) -> HeaderList<'_> {
        let is_in_the_way = |name: &str| match name {
            header::MIN => excess.is_negative(),
            _ => excess.is_positive(),
        };
        let terms = self.held.terms.iter();
        let terms = terms.filter(|term| is_in_the_way(&term.name));
        terms
            .map(|term| (term.name.as_str(), term.value.as_str()))
            .collect()
    }

    /// The time at which the correction counts in the windows.
    fn time(&self, store: &Store) -> Timestamp {
        self.held.time.max(store.meters.closed_before())
    }

    /// Lets `work` use the correction as an increment at `time` of the hold `id`, which ends in
    /// `state`.
    fn with_correction<T>(
        &self,
        id: &str,
        state: HoldState,
        time: Timestamp,
        work: impl FnOnce(&Increment<'_>) -> T,
    ) -> T {
        let amount = self.correction();
        let amount_text = format!("{amount:+}");
        let time_text = time.to_short_rfc3339();
        let headers = [
            (header::INCR, amount_text.as_str()),
            (header::HOLD, id),
            (header::HOLD_ENDED, state.name()),
            (header::TIME, &time_text),
        ];
        let mut correction = Increment::new(&self.held.counter, amount, &headers);
        correction.time = Some(time);
        work(&correction)
    }
}

impl Holder<'_, '_> {
    pub(super) fn settle(&mut self, id: &str, settle: &SettleHold) -> Result<Hold, Failure> {
        let hold = self.require(id)?;
        let closings = self.closings_of(&hold, settle)?;
        if hold.state == HoldState::Settled {
            if closings.iter().all(Closing::is_repeat) {
                return self.repeat(id, hold);
            }
            return Err(has_ended(id, &hold, "settled with other amounts").into());
        }
        if hold.state != HoldState::Open {
            return Err(has_ended(id, &hold, "settled").into());
        }

        let mut beyond_held = Vec::new();
        for closing in &closings {
            if !closing.excess().is_zero() && self.may_change(closing)? {
                beyond_held.push(closing);
            }
        }
        if !settle.overdraw {
            self.check_excesses(&beyond_held)?;
        }
        let mut reserved = Reserved::default();
        for closing in beyond_held {
            closing.with_correction(
                id,
                HoldState::Settled,
                closing.time(self.store),
                |correction| correction.check_storable(self.cx, self.store, &mut reserved),
            )?;
        }
        let ended = self.close(id, &hold, HoldState::Settled, closings)?;
        Ok(read::describe(self.cx, self.store, id, ended)?)
    }

    pub(super) fn release(&mut self, id: &str) -> Result<Hold, Failure> {
        let hold = self.require(id)?;
        match hold.state {
            HoldState::Open => {
                let ended = self.undo(id, hold, HoldState::Released)?;
                Ok(read::describe(self.cx, self.store, id, ended)?)
            }
            HoldState::Released => self.repeat(id, hold),
            _ => Err(has_ended(id, &hold, "released").into()),
        }
    }

    /// Expires one hold whose deadline has passed, if there is one.
    pub fn expire_one(&mut self) -> Result<(), Damage> {
        let draft = &self.cx.draft;
        let Some((_, id)) = self.holds.open.first_passed(draft, self.cx.now)? else {
            return Ok(());
        };
        let hold = self.holds.require_scheduled(self.cx, &id)?;
        self.undo(&id, hold, HoldState::Expired).map(drop)
    }

    /// Ends an open hold by undoing its increments, and returns its new row.
    pub(super) fn undo(
        &mut self,
        id: &str,
        mut hold: HoldRow,
        state: HoldState,
    ) -> Result<HoldRow, Damage> {
        let mut closings = Vec::with_capacity(hold.amounts.len());
        for held in std::mem::take(&mut hold.amounts) {
            closings.push(Closing {
                final_amount: Number::ZERO,
                ..Closing::unchanged(held)?
            });
        }
        self.close(id, &hold, state, closings)
    }

    /// What `settle` makes of each counter of `hold`, and then of the further ones that it names.
    fn closings_of(&self, hold: &HoldRow, settle: &SettleHold) -> Result<Vec<Closing>, Failure> {
        let closings = hold.amounts.iter().cloned().map(Closing::unchanged);
        let mut closings = closings.collect::<Result<Vec<_>, _>>()?;
        let hold_time = hold
            .amounts
            .first()
            .map_or(Timestamp::ZERO, |first| first.time);
        let mut named = Vec::new();

        for given in &settle.amounts {
            let final_amount = Number::parse_amount(&given.amount)?;
            // A hold shows its counters as they are after the stream's rewrite, so either name will
            // do.
            let is_shown = hold
                .amounts
                .iter()
                .any(|held| held.counter == given.subject);
            let counter = if is_shown {
                given.subject.clone()
            } else {
                counter_of(self.cx, &given.subject)?
            };
            if named.contains(&counter) {
                return Err(named_twice(&counter).into());
            }
            named.push(counter.clone());

            match closings
                .iter_mut()
                .find(|closing| closing.held.counter == counter)
            {
                Some(closing) => (closing.final_amount, closing.is_named) = (final_amount, true),
                None => closings.push(Closing {
                    held: HeldAmount {
                        counter,
                        time: hold_time,
                        ..HeldAmount::default()
                    },
                    held_amount: None,
                    final_amount,
                    is_named: true,
                }),
            }
            if closings.len() > HOLD_COUNTERS_MAX {
                return Err(too_many_counters().into());
            }
        }
        Ok(closings)
    }

    /// Whether the ending may change the counter. It may not if that has been purged since it was
    /// held.
    fn may_change(&mut self, closing: &Closing) -> Result<bool, Damage> {
        if closing.held_amount.is_none() {
            return Ok(true);
        }
        let HeldAmount { counter, seq, .. } = &closing.held;
        self.store.meters.is_held_by(&self.cx.draft, counter, *seq)
    }

    /// Refuses a settling unless each excess would pass as an increment with the terms of the held
    /// one.
    fn check_excesses(&mut self, closings: &[&Closing]) -> Result<(), Failure> {
        let terms = closings
            .iter()
            .map(|closing| closing.terms_for(&closing.excess()));
        let terms = Vec::from_iter(terms);
        let mut excesses = Vec::with_capacity(closings.len());
        for (closing, terms) in closings.iter().zip(&terms) {
            let mut excess = Increment::new(&closing.held.counter, closing.excess(), terms);
            excess.time = Some(closing.time(self.store));
            excess.limits = limit::read_all(terms)?;
            excesses.push(excess);
        }

        let spent_before = self.cx.draft.spent();
        for excess in &excesses {
            check_work(self.cx, spent_before)?;
            let verdict = excess
                .check_bounds(self.cx, self.store)
                .and_then(|()| self.store.meters.check(self.cx, excess.usage()));
            if let Err(mut refusal) = Failure::split(verdict)? {
                refusal.message = format!(
                    "the hold stays open unless it is settled with overdraw, because the amount \
                     is {:+} beyond the held one: {}",
                    excess.amount, refusal.message
                );
                return Err(self.refuse_all(refusal, &excesses));
            }
        }
        Ok(())
    }

    /// Ends the open `hold` in `state`, and returns its new row. Nothing is refused from here on.
    fn close(
        &mut self,
        id: &str,
        hold: &HoldRow,
        state: HoldState,
        closings: Vec<Closing>,
    ) -> Result<HoldRow, Damage> {
        let mut amounts = Vec::with_capacity(closings.len());
        for closing in closings {
            if self.may_change(&closing)? {
                self.close_counter(id, state, &closing)?;
            }
            let is_changed = state == HoldState::Settled && !closing.correction().is_zero();
            let amount = match state {
                HoldState::Settled => closing.final_amount.text(),
                _ => closing.held.amount,
            };
            amounts.push(HeldAmount {
                counter: closing.held.counter,
                amount,
                is_changed,
                ..HeldAmount::default()
            });
        }

        let ended = HoldRow {
            state,
            amounts,
            ..*hold
        };
        self.holds
            .open
            .remove(&mut self.cx.draft, hold.expires_at, id);
        self.holds.store(self.cx, id, ended.clone());
        Ok(ended)
    }

    fn close_counter(
        &mut self,
        id: &str,
        state: HoldState,
        closing: &Closing,
    ) -> Result<(), Damage> {
        let HeldAmount { counter, time, .. } = &closing.held;
        if !closing.correction().is_zero() {
            closing.with_correction(id, state, closing.time(self.store), |correction| {
                let value = counters::value_of(self.cx, self.store, counter)?;
                let value = (value + correction.amount.clone()).text();
                self.counters.apply(self.cx, self.store, correction, &value)
            })?;
        }

        let excess = closing.excess();
        if excess.is_positive() {
            let limits = limit::read_all(&closing.terms_for(&excess))
                .map_err(|flaw| Damage::new(format!("a hold has an {flaw}")))?;
            self.store
                .meters
                .take_tokens(self.cx, counter, &limits, &excess)?;
        }

        if let Some(held_amount) = &closing.held_amount {
            self.store
                .meters
                .end_hold(self.cx, counter, *time, held_amount)?;
            self.store.expire_if_spared(self.cx, counter)?;
        }
        Ok(())
    }
}

fn too_many_counters() -> Error {
    bad_request(format!(
        "a hold has at most {HOLD_COUNTERS_MAX} counters, including those that its settling names"
    ))
}
