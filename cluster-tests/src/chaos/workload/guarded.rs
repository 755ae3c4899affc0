//! The clients whose writes are guarded by a condition: quotas, transfers, and a lock.

use std::time::Duration;

use tallystream_client::{
    AddOptions, Error,
    kv::{Bucket, BucketConfig, KeyWrite, Lease},
};

use super::{Caller, to_i64, totals};
use crate::{
    history::{ACCOUNTS, BANK, Call, OPENING_BALANCE, QUOTA, Reply},
    sites::{Handles, Site},
};

/// The bucket of the lock, and of the key that its holders write.
const BUCKET: &str = "LOCKS";
/// The key of the lock.
const LOCK: &str = "lock";
/// The TTL of the lock, which is shorter than most faults.
const LEASE_TTL: Duration = Duration::from_millis(600);

/// The subject of an account.
fn account(number: i64) -> String {
    format!("bank.account.{number}")
}

/// The bucket of the lock, which is opened at its first use.
async fn locks(handles: &Handles) -> Result<&Bucket, Error> {
    let open = || handles.client.bucket(BUCKET);
    handles.locks.get_or_try_init(open).await
}

/// Creates the lock's bucket and opens the accounts. Message ids make that safe to repeat.
pub async fn set_up(site: &Site) -> anyhow::Result<()> {
    let client = &site.handles.client;
    let config = BucketConfig {
        num_replicas: site.size as u32,
        ..BucketConfig::named(BUCKET)
    };
    client.create_bucket(config).await?;

    let deposits = (0..ACCOUNTS).map(|number| {
        let options = AddOptions::default().msg_id(account(number));
        (account(number), OPENING_BALANCE, options)
    });
    client.counters().add_atomic(deposits).await?;
    Ok(())
}

impl Caller<'_> {
    /// Keeps taking 1 from the current quota. Each call is repeated until it has an answer.
    pub async fn take(mut self) {
        while self.pause_and_go_on(200).await {
            let subject = self.current_counter(BANK);
            let id = self.next_id();
            loop {
                let counters = self.handles.client.counters();
                let options = AddOptions::default().max(QUOTA).msg_id(id.to_string());
                let take = async {
                    let added = counters.add_with(&subject, 1, options).await?;
                    Ok(Reply::Number(to_i64(added.val)))
                };
                let call = Call::Take {
                    subject: subject.clone(),
                    id,
                };
                if !self.call(call, take).await.is_failure() {
                    break;
                }
            }
        }
    }

    /// Keeps moving random amounts between random accounts.
    pub async fn transfer(mut self) {
        while self.pause_and_go_on(100).await {
            let from = account(self.random.i64(0..ACCOUNTS));
            let to = account(self.random.i64(0..ACCOUNTS));
            let amount = self.random.i64(1..80);

            let counters = self.handles.client.counters();
            let transfer = async {
                let options = AddOptions::default().min(0);
                counters.transfer(&from, &to, amount, options).await?;
                Ok(Reply::Done)
            };
            self.call(Call::Transfer { amount }, transfer).await;
        }
    }

    /// Keeps reading all accounts at once.
    pub async fn audit(mut self) {
        while self.pause_and_go_on(60).await {
            let counters = self.handles.client.counters().in_stream(BANK);
            let audit = async {
                let balances = counters.load_many(["bank.account.*"]).await?;
                Ok(totals(balances))
            };
            self.call(Call::Audit, audit).await;
        }
    }

    /// Keeps trying to take the lock, and uses it whenever that succeeds.
    pub async fn lock(mut self) {
        while self.pause_and_go_on(150).await {
            let handles = self.handles;
            let mut lease = None;
            let lock = async {
                lease = locks(handles).await?.try_lock(LOCK, "", LEASE_TTL).await?;
                match &lease {
                    Some(lease) => Ok(Reply::Number(lease.fence() as i64)),
                    None => Ok(Reply::Conflict),
                }
            };
            self.call(Call::Lock, lock).await;

            if let Some(lease) = lease {
                self.use_lock(handles, lease).await;
            }
        }
    }

    /// Makes three writes under the lock's guard, and releases it.
    ///
    /// One holder in five stalls. It stops renewing, pauses for longer, and then writes as if it
    /// still held the lock.
    async fn use_lock(&mut self, handles: &Handles, lease: Lease) {
        let fence = lease.fence();
        let guard = lease.guard();
        let mut lease = Some(lease);
        let mut pause_millis_max = 50;

        let stalls = self.random.u8(..5) == 0;
        if stalls {
            // Dropping the lease ends its renewals.
            lease = None;
            pause_millis_max = 2 * LEASE_TTL.as_millis() as u64;
        }

        for _ in 0..3 {
            // The writes are made even if the run is ending.
            self.pause_and_go_on(pause_millis_max).await;
            let writes = [guard.clone(), KeyWrite::put("guarded", fence.to_string())];
            let write = async {
                let revisions = locks(handles).await?.write_atomic(writes).await?;
                Ok(Reply::Number(revisions[1] as i64))
            };
            self.call(Call::Guarded { fence }, write).await;
        }

        if let Some(lease) = lease {
            let release = async {
                lease.release().await?;
                Ok(Reply::Done)
            };
            self.call(Call::Other("release".into()), release).await;
        }
    }
}
