//! Moves failed messages to the stream that covers their consumer's `dead_letter` subject.
//!
//! A stream's leader runs one task for each consumer with that setting. The task reads the waiting
//! letters, has the other stream store them, and then tells its own stream which were taken. It
//! holds nothing that matters: the two streams' rows make every step safe to repeat, as the core's
//! `dead_letters` describes. [`redrive`] moves letters back in the same way.

mod redrive;

use std::{collections::BTreeMap, convert::Infallible, time::Duration};

use tallystream_core::stream::calls::{AwaitDeadLetters, WriteResults};
use tallystream_proto::{
    peer::{Forward, SettleDeadLetters},
    v1::{ConsumerRef, Error, Reason, Right},
};
use tokio::{task::JoinSet, time::sleep};

use super::{Service, Target, leading::Roster};
use crate::cluster::Question;

/// How long each step waits for a leader.
const LEADER_WAIT: Duration = Duration::from_secs(2);
/// A consumer that gets a `dead_letter` is noticed within this time. Looking more often would cost
/// every busy stream something.
const ROSTER_PAUSE: Duration = Duration::from_millis(100);
/// The pause after a failure, or after a letter has been refused.
const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// How far a stream has taken the messages of a [`Forward`].
struct Taken {
    /// How many it has, from the first on.
    count: usize,
    /// Why it does not have the next.
    error: Option<Error>,
}

impl Service {
    /// Moves the dead letters of every stream that this node leads.
    pub async fn move_dead_letters(&self) -> anyhow::Result<()> {
        let service = self.with_patience(LEADER_WAIT);
        match self
            .while_leading(move |roster| supervise(service.clone(), roster))
            .await {}
    }

    /// Has the stream that `target` names store the messages of `forward`.
    async fn forward(&self, target: Target<'_>, forward: Forward) -> Taken {
        let results = match self.change(Right::Write, target, None, forward).await {
            Ok((_, WriteResults { results })) => results,
            Err(error) => vec![Err(error).into()],
        };
        let mut taken = Taken {
            count: 0,
            error: None,
        };
        for result in results {
            match result.into_result() {
                Ok(_) => taken.count += 1,
                Err(error) => {
                    taken.error = Some(error);
                    break;
                }
            }
        }
        taken
    }
}

/// Keeps a task running for each consumer of one stream that has a `dead_letter`.
async fn supervise(service: Service, mut roster: Roster) -> Infallible {
    let mut running: BTreeMap<u64, JoinSet<()>> = BTreeMap::new();
    loop {
        let consumers = roster.next(ROSTER_PAUSE).await;
        let mut previous = std::mem::take(&mut running);
        for info in consumers {
            let Some(config) = info.config.filter(|config| config.dead_letter.is_some()) else {
                continue;
            };
            let consumer = ConsumerRef {
                stream: info.stream,
                name: config.name,
                id: info.id,
            };
            let start = || JoinSet::from_iter([move_all(service.clone(), consumer)]);
            running.insert(info.id, previous.remove(&info.id).unwrap_or_else(start));
        }
    }
}

/// Moves the letters of `consumer`, until the task is dropped.
async fn move_all(service: Service, consumer: ConsumerRef) {
    loop {
        if let Err(error) = move_some(&service, &consumer).await {
            let ConsumerRef { stream, name, .. } = &consumer;
            tracing::debug!(
                "the dead letters of {stream}/{name} wait: {:?}",
                error.message
            );
            sleep(RETRY_PAUSE).await;
        }
    }
}

/// Waits a while for letters, and moves the first of them.
async fn move_some(service: &Service, consumer: &ConsumerRef) -> Result<(), Error> {
    let stream = service
        .find_stream(Right::Read, Target::Name(&consumer.stream))
        .await?;
    let query = AwaitDeadLetters {
        consumer: consumer.clone(),
    };
    // Whatever any replica holds is committed, and a letter that is read twice is stored once.
    let question = Question::new(query).stale(true).waiting(Duration::MAX);
    let letters = service.read(&stream, &question).await?.letters;
    let Some(first) = letters.writes.first() else {
        return Ok(());
    };

    let subject = first.subject.clone();
    let numbers = letters.numbers.clone();
    let taken = service.forward(Target::Subject(&subject), letters).await;
    let settle = SettleDeadLetters {
        consumer: Some(consumer.clone()),
        taken_upto: numbers.into_iter().take(taken.count).max().unwrap_or(0),
        error: taken.error.as_ref().map(describe).unwrap_or_default(),
    };
    service.submit(&stream.route, settle).await?;
    taken.error.map_or(Ok(()), Err)
}

/// What the consumer's info says of a letter that has met `error`.
fn describe(error: &Error) -> String {
    match error.reason() {
        Reason::OutcomeUnknown => format!("the stream has not confirmed it: {error}"),
        _ => error.message.clone(),
    }
}
