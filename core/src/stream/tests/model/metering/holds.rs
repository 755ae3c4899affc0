//! The model's holds.

use std::collections::BTreeSet;

use tallystream_proto::v1::{self, HeldCounter, HoldState, Reason};

use super::{Model, Refusal, Request};

#[derive(Debug, Clone)]
pub struct Hold {
    pub state: HoldState,
    pub expires_at: u64,
    pub ended_at: Option<u64>,
    pub parts: Vec<Part>,
    /// The amounts that the hold shows, by counter.
    shown: Vec<(&'static str, i64)>,
}

/// One increment of a hold.
#[derive(Debug, Clone)]
pub struct Part {
    /// Its time is always set.
    pub request: Request,
    pub is_purged: bool,
}

fn amounts_of<'a>(requests: impl IntoIterator<Item = &'a Request>) -> Vec<(&'static str, i64)> {
    let mut amounts = Vec::from_iter(
        requests
            .into_iter()
            .map(|request| (request.counter, request.amount)),
    );
    amounts.sort_unstable();
    amounts
}

impl Model {
    /// The amount and the time of each open hold on `counter`.
    pub(super) fn held(&self, counter: &str) -> impl Iterator<Item = (i64, u64)> {
        let open = self
            .holds
            .values()
            .filter(|hold| hold.state == HoldState::Open);
        let parts = open.flat_map(|hold| &hold.parts);
        parts
            .filter(move |part| part.request.counter == counter && !part.is_purged)
            .map(|part| (part.request.amount, part.request.time.unwrap()))
    }

    pub(super) fn describe(&self, id: &str, duplicate: bool) -> v1::Hold {
        let hold = &self.holds[id];
        let counters = hold.shown.iter().map(|(counter, amount)| HeldCounter {
            subject: counter.to_string(),
            amount: amount.to_string(),
            val: self.value(counter).to_string(),
            limits: Vec::new(),
        });
        v1::Hold {
            stream: String::new(),
            id: id.into(),
            state: hold.state.into(),
            expires_at_unix_nanos: hold.expires_at,
            counters: counters.collect(),
            duplicate,
        }
    }

    pub(super) fn add_hold(
        &mut self,
        id: &'static str,
        requests: &[Request],
        ttl: u64,
    ) -> Result<v1::Hold, Refusal> {
        if matches!(requests, [first, second] if first.counter == second.counter) {
            return Err(Reason::BadRequest.into());
        }
        for request in requests {
            self.check_form(request)?;
        }
        if let Some(first) = self.holds.get(id) {
            if amounts_of(first.parts.iter().map(|part| &part.request)) != amounts_of(requests) {
                return Err(Reason::IdReused.into());
            }
            return Ok(self.describe(id, true));
        }
        for request in requests {
            self.check(request)
                .map_err(|refusal| refusal.among(requests, self))?;
        }

        let mut parts = Vec::new();
        for request in requests {
            self.apply(request);
            let request = Request {
                time: request.time.or(Some(self.now)),
                ..request.clone()
            };
            parts.push(Part {
                request,
                is_purged: false,
            });
        }
        let hold = Hold {
            state: HoldState::Open,
            expires_at: self.now + ttl,
            ended_at: None,
            parts,
            shown: requests
                .iter()
                .map(|request| (request.counter, request.amount))
                .collect(),
        };
        self.holds.insert(id, hold);

        let mut added = self.describe(id, false);
        for (counter, request) in added.counters.iter_mut().zip(requests) {
            counter.limits = self.limit_states(request);
        }
        Ok(added)
    }

    fn find(&self, id: &str) -> Result<Hold, Reason> {
        self.holds.get(id).cloned().ok_or(Reason::HoldNotFound)
    }

    pub(super) fn settle(
        &mut self,
        id: &'static str,
        amounts: &[(&'static str, i64)],
        overdraw: bool,
    ) -> Result<v1::Hold, Refusal> {
        let hold = self.find(id)?;
        if matches!(amounts, [first, second] if first.0 == second.0) {
            return Err(Reason::BadRequest.into());
        }
        let held = hold
            .parts
            .iter()
            .map(|part| (part.request.counter, part.request.amount));
        let mut finals = Vec::from_iter(held);
        for &(counter, amount) in amounts {
            match finals.iter_mut().find(|(of, _)| *of == counter) {
                Some((_, held)) => *held = amount,
                None => finals.push((counter, amount)),
            }
        }
        if hold.state != HoldState::Open {
            let nonzero = |amounts: &[(&'static str, i64)]| {
                BTreeSet::from_iter(amounts.iter().copied().filter(|(_, amount)| *amount != 0))
            };
            if hold.state == HoldState::Settled && nonzero(&finals) == nonzero(&hold.shown) {
                return Ok(self.describe(id, true));
            }
            return Err(Reason::HoldEnded.into());
        }

        let mut excesses = Vec::new();
        for (part, (_, amount)) in hold.parts.iter().zip(&finals) {
            let held = part.request.amount;
            let mut excess = part.request.clone();
            excess.amount = amount - amount.clamp(&held.min(0), &held.max(0));
            if excess.amount > 0 {
                excess.min = None;
            } else {
                excess.max = None;
                excess.limits.clear();
            }
            if excess.amount != 0 && !part.is_purged {
                excesses.push(excess);
            }
        }
        for excess in excesses.iter().filter(|_| !overdraw) {
            self.check(excess)
                .map_err(|refusal| refusal.among(&excesses, self))?;
        }
        for excess in &excesses {
            self.take_tokens(excess);
        }

        self.end(id, HoldState::Settled, &finals);
        self.holds.get_mut(id).unwrap().shown = finals;
        self.expire();
        Ok(self.describe(id, false))
    }

    /// Ends an open hold with `finals`, which are first for its parts and then for further
    /// counters.
    fn end(&mut self, id: &str, state: HoldState, finals: &[(&'static str, i64)]) {
        let hold = self.holds.get_mut(id).unwrap();
        hold.state = state;
        hold.ended_at = Some(self.now);
        let parts = hold.parts.clone();

        for (place, &(counter, amount)) in finals.iter().enumerate() {
            let (held, time) = match parts.get(place) {
                Some(part) if part.is_purged => continue,
                Some(part) => (part.request.amount, part.request.time),
                None => (0, parts[0].request.time),
            };
            if amount != held {
                self.count(counter, time.unwrap(), amount - held);
            }
        }
    }

    fn undo(&mut self, id: &str, state: HoldState) {
        let zeros = Vec::from_iter(
            self.holds[id]
                .shown
                .iter()
                .map(|(counter, _)| (*counter, 0)),
        );
        self.end(id, state, &zeros);
    }

    pub(super) fn release(&mut self, id: &str) -> Result<v1::Hold, Refusal> {
        match self.find(id)?.state {
            HoldState::Open => self.undo(id, HoldState::Released),
            HoldState::Released => return Ok(self.describe(id, true)),
            _ => return Err(Reason::HoldEnded.into()),
        }
        self.expire();
        Ok(self.describe(id, false))
    }

    pub(super) fn extend(&mut self, id: &str, ttl: u64) -> Result<v1::Hold, Refusal> {
        if self.find(id)?.state != HoldState::Open {
            return Err(Reason::HoldEnded.into());
        }
        self.holds.get_mut(id).unwrap().expires_at = self.now + ttl;
        Ok(self.describe(id, false))
    }

    pub(super) fn expire_holds(&mut self) {
        for (id, hold) in self.holds.clone() {
            if hold.state == HoldState::Open && hold.expires_at <= self.now {
                self.undo(id, HoldState::Expired);
            }
        }
    }
}
