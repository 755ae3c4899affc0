//! The clients that count under a limit, and those that add holds and race to end them.

use std::time::{Duration, SystemTime};

use tallystream_client::{AddOptions, Added, Client, Error, Hold, HoldState, Reason};
use tallystream_proto::header;
use tokio::time::sleep;

use super::{Caller, to_i64};
use crate::history::{Call, Entry, HELD, METER, QUOTA, Reply, SETTLED, STOCK};

/// A hold's TTL is below this, and so is the wait before each try to end it. So settling, releasing
/// and expiry each win a part of the races.
const RACE_MILLIS_MAX: u64 = 200;

fn limit_reply(added: Added) -> Reply {
    // A repeat shows the limit as it is now, which says nothing of its first window.
    let Some(status) = added.limits.first().filter(|_| !added.duplicate) else {
        return Reply::Done;
    };
    let reset_at = status.reset_at.unwrap_or(SystemTime::UNIX_EPOCH);
    let since_1970 = reset_at.duration_since(SystemTime::UNIX_EPOCH);
    Reply::WithinLimit {
        window: since_1970.unwrap_or_default().as_secs(),
        used: status.used.clone().map_or(i64::MAX, to_i64),
    }
}

fn hold_reply(hold: &Hold, is_ending: bool) -> Reply {
    Reply::HoldIs {
        state: hold.state.name().to_owned(),
        by_this_call: is_ending && !hold.duplicate && hold.state != HoldState::Open,
    }
}

impl Caller<'_> {
    /// Keeps adding 1 to the current counter, under its limit. Each call is repeated until it has
    /// an answer.
    pub async fn use_limit(mut self) {
        while self.pause_and_go_on(150).await {
            let subject = self.current_counter(METER);
            let id = self.next_id();
            loop {
                let counters = self.handles.client.counters();
                let options = AddOptions::default()
                    .limit(format!("{QUOTA}/minute"))
                    .msg_id(id.to_string());
                let add = async { Ok(limit_reply(counters.add_with(&subject, 1, options).await?)) };
                let call = Call::Use {
                    subject: subject.clone(),
                    id,
                };
                if !self.call(call, add).await.is_failure() {
                    break;
                }
            }
        }
    }

    /// Keeps adding a hold, and lets a settling, a release and a read of it race with its expiry.
    pub async fn hold(mut self) {
        while self.pause_and_go_on(100).await {
            let id = self.next_id();
            let name = &id.to_string();
            let ttl = Duration::from_millis(self.random.u64(1..RACE_MILLIS_MAX));
            let holds = &self.handles.holds;
            let add = async {
                let increments = [(STOCK, HELD, AddOptions::default())];
                Ok(hold_reply(&holds.add(name, increments, ttl).await?, false))
            };
            if self.call(Call::Hold { id }, add).await.is_failure() {
                continue;
            }

            let mut settler = self.rival();
            let mut releaser = self.rival();
            let mut reader = self.rival();
            let settle = async {
                let holds = &settler.handles.holds;
                let settle = async {
                    Ok(hold_reply(
                        &holds.settle_with(name, [(STOCK, SETTLED)]).await?,
                        true,
                    ))
                };
                settler.race(id, settle).await;
            };
            let release = async {
                let holds = &releaser.handles.holds;
                let release = async { Ok(hold_reply(&holds.release(name).await?, true)) };
                releaser.race(id, release).await;
            };
            let read = async {
                let holds = &reader.handles.holds;
                let read = async { Ok(hold_reply(&holds.get(name).await?, false)) };
                reader.race(id, read).await;
            };
            tokio::join!(settle, release, read);
        }
    }

    /// Another caller, on a node of its own choice.
    fn rival(&mut self) -> Self {
        let mut rival = Self {
            random: self.random.fork(),
            ..*self
        };
        rival.choose_node();
        rival
    }

    /// Makes a call about the hold `id`, after a random wait.
    async fn race(&mut self, id: u64, reply: impl Future<Output = Result<Reply, Error>>) {
        sleep(Duration::from_millis(self.random.u64(..RACE_MILLIS_MAX))).await;
        self.call(Call::EndHold { id }, reply).await;
    }
}

/// Reads the stored corrections of all holds.
pub async fn read_corrections(client: &Client) -> Result<Reply, Error> {
    let mut corrections = Vec::new();
    for message in client.list_messages(METER, STOCK, 1, usize::MAX).await? {
        if let Some(state) = message.header(header::HOLD_ENDED) {
            corrections.push(Entry {
                seq: message.seq,
                subject: message.header(header::HOLD).unwrap_or_default().to_owned(),
                value: state.to_owned(),
            });
        }
    }
    Ok(Reply::Entries(corrections))
}

pub async fn read_stock(client: &Client) -> Result<Reply, Error> {
    match client.counters().load(STOCK).await {
        Ok(stock) => Ok(Reply::Number(to_i64(stock))),
        Err(error) if error.reason() == Reason::CounterNotFound => Ok(Reply::Number(0)),
        Err(error) => Err(error),
    }
}
