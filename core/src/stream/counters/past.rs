//! Finds the value that a counter had at an earlier time, from its stored increments.

use std::time::Duration;

use tallystream_proto::{
    header,
    peer::CounterAt,
    v1::{Message, Reason},
};

use crate::{
    machine::{Damage, Direction, Failure, Timestamp},
    stream::{
        context::Context,
        meters::require_metering,
        names::quoted,
        number::{self, Number},
        retention::Store,
    },
};

/// The counter's value after the increment `message`, and the amount of that.
fn value_and_amount(message: &Message) -> Result<(Number, Number), Damage> {
    let broken = || Damage::new(format!("message {} is not an increment", message.seq));
    let value = number::value_in(&message.body).ok_or_else(broken)?;
    let amount = message.header(header::INCR).ok_or_else(broken)?;
    Ok((Number::stored(value)?, Number::stored(amount)?))
}

/// Whether the increment `later` was added to the value that `earlier` had left.
fn follows_on(earlier: &Message, later: &Message) -> Result<bool, Damage> {
    let (value_before, _) = value_and_amount(earlier)?;
    let (value_after, amount) = value_and_amount(later)?;
    Ok(value_before + amount == value_after)
}

/// The message that held a counter's value at the time that `request` names.
pub fn message_at(
    cx: &Context<'_>,
    store: &mut Store,
    request: &CounterAt,
) -> Result<Message, Failure> {
    require_metering(cx, "a counter's earlier value")?;
    let subject = &request.subject;
    let time = store.meters.zone().read_moment("time", &request.time)?;
    let when = time.to_short_rfc3339();
    if time > cx.now {
        let now = cx.now.to_short_rfc3339();
        let message = format!("{when} is in the future; the leader's time is {now}");
        return Err(Reason::BadRequest.because(message).into());
    }
    super::existing_value(cx, store, subject)?;

    let draft = &cx.draft;
    let messages = &mut store.messages;
    let first_later = messages.seq_at_time(draft, time + Duration::from_nanos(1))?;
    let mut nearest = |seq, direction| {
        let item = messages.nearest_on(draft, subject, seq, direction)?;
        item.map(|item| messages.message(draft, item.seq))
            .transpose()
    };
    let before = nearest(first_later.previous(), Direction::Backward)?;
    let Some(after) = nearest(first_later, Direction::Forward)? else {
        return Ok(before.ok_or_else(|| Damage::new("a counter has lost its messages"))?);
    };
    if let Some(before) = before
        && follows_on(&before, &after)?
    {
        return Ok(before);
    }

    let counter = quoted(subject);
    let next_time = Timestamp(after.time_unix_nanos).to_short_rfc3339();
    let refusal = if messages.history(draft, subject)?.removed > 0 {
        Reason::IncrementsGone.because(format!(
            "the increments that would show {counter} at {when} are gone; the next that is stored \
             is from {next_time}"
        ))
    } else {
        // A counter that is deleted leaves no trace, so its value then need not have been zero.
        Reason::CounterNotFound.because(format!(
            "{counter} was made after {when}, with an increment at {next_time}; if it was removed \
             before that, what it had then is gone"
        ))
    };
    Err(refusal.into())
}
