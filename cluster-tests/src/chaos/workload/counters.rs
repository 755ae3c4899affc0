//! The clients that add to counters and read them.

use tallystream_client::{AddOptions, Reason};

use super::{Caller, to_i64};
use crate::history::{COUNT, Call, QUIET, Reply};

impl Caller<'_> {
    /// Keeps adding to the counters of `stream`. Each increment is repeated until it succeeds.
    pub async fn count(mut self, stream: &str, pause_millis_max: u64) {
        while self.pause_and_go_on(pause_millis_max).await {
            let subject = self.current_counter(stream);
            let id = self.next_id();
            let amount = self.random.i64(1..100);
            loop {
                let reply = self.add_once(stream, &subject, id, amount).await;
                // One time in twenty, the caller acts as if the answer had been lost.
                if !reply.is_failure() && self.random.u8(..20) > 0 {
                    break;
                }
            }

            // No other client reads the quiet counter.
            if stream == QUIET {
                self.load_once(stream).await;
            }
        }
    }

    /// Keeps reading the counters of `stream`.
    pub async fn load(mut self, stream: &str) {
        let pause_millis_max = if stream == COUNT { 30 } else { 100 };
        while self.pause_and_go_on(pause_millis_max).await {
            self.load_once(stream).await;
        }
    }

    async fn add_once(&mut self, stream: &str, subject: &str, id: u64, amount: i64) -> Reply {
        let counters = self.handles.client.counters();
        let options = AddOptions::default().msg_id(id.to_string());
        let add = async {
            let added = counters.add_with(subject, amount, options).await?;
            Ok(Reply::Added {
                seq: added.seq,
                val: to_i64(added.val),
                duplicate: added.duplicate,
            })
        };
        let call = Call::Add {
            stream: stream.into(),
            subject: subject.into(),
            id,
            amount,
        };
        self.call(call, add).await
    }

    /// Reads the current counter of `stream`. One that does not exist yet counts as 0.
    async fn load_once(&mut self, stream: &str) {
        let subject = self.current_counter(stream);
        let counters = self.handles.client.counters().in_stream(stream);
        let load = async {
            match counters.load(&subject).await {
                Ok(value) => Ok(Reply::Number(to_i64(value))),
                Err(error) if error.reason() == Reason::CounterNotFound => Ok(Reply::Number(0)),
                Err(error) => Err(error),
            }
        };
        let call = Call::Load {
            stream: stream.into(),
            subject: subject.clone(),
        };
        self.call(call, load).await;
    }
}
