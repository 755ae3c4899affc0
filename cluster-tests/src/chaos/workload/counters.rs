//! The clients that add to counters and read them.

use tallystream_client::{AddOptions, Reason};

use super::{Caller, number};
use crate::history::{COUNT, Call, QUIET, Reply};

impl Caller<'_> {
    pub async fn count(mut self, stream: &str, pause_millis_max: u64) {
        while self.goes_on(pause_millis_max).await {
            let (subject, id, amount) = (self.counter(stream), self.id(), self.random.i64(1..100));
            loop {
                let (counters, options) = (
                    self.access.client.counters(),
                    AddOptions::default().msg_id(id.to_string()),
                );
                let add = async {
                    let added = counters.add_with(&subject, amount, options).await?;
                    Ok(Reply::Added {
                        seq: added.seq,
                        val: number(added.val),
                        duplicate: added.duplicate,
                    })
                };
                let call = Call::Add {
                    stream: stream.into(),
                    subject: subject.clone(),
                    id,
                    amount,
                };
                // Now and then it acts as if the answer had been lost.
                if !self.call(call, add).await.is_failure() && self.random.u8(..20) > 0 {
                    break;
                }
            }
            if stream == QUIET {
                self.load_once(stream).await;
            }
        }
    }

    async fn load_once(&mut self, stream: &str) {
        let (subject, counters) = (
            self.counter(stream),
            self.access.client.counters().in_stream(stream),
        );
        let load = async {
            match counters.load(&subject).await {
                Err(error) if error.reason() == Reason::CounterNotFound => Ok(Reply::Number(0)),
                loaded => loaded.map(number).map(Reply::Number),
            }
        };
        self.call(
            Call::Load {
                stream: stream.into(),
                subject: subject.clone(),
            },
            load,
        )
        .await;
    }

    pub async fn load(mut self, stream: &str) {
        while self.goes_on(if stream == COUNT { 30 } else { 100 }).await {
            self.load_once(stream).await;
        }
    }
}
