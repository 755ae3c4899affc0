//! The clients of quotas, transfers and a lock.

use std::time::Duration;

use tallystream_client::{
    AddOptions,
    kv::{BucketConfig, KeyWrite},
};

use super::{Caller, number};
use crate::{
    history::{ACCOUNTS, BANK, Call, OPENING_BALANCE, QUOTA, Reply},
    sites::Site,
};

const BUCKET: &str = "LOCKS";
const LOCK: &str = "lock";
/// Shorter than most faults.
const LEASE: Duration = Duration::from_millis(600);

fn account(number: i64) -> String {
    format!("bank.account.{number}")
}

pub async fn set_up(site: &Site) -> anyhow::Result<()> {
    let client = &site.access.client;
    client
        .create_bucket(BucketConfig {
            num_replicas: site.size as u32,
            ..BucketConfig::named(BUCKET)
        })
        .await?;
    let opening = |number| {
        (
            account(number),
            OPENING_BALANCE,
            AddOptions::default().msg_id(account(number)),
        )
    };
    Ok(client
        .counters()
        .add_atomic((0..ACCOUNTS).map(opening))
        .await
        .map(drop)?)
}

impl Caller<'_> {
    pub async fn take(mut self) {
        while self.goes_on(200).await {
            let (subject, id) = (self.counter(BANK), self.id());
            loop {
                let (counters, options) = (
                    self.access.client.counters(),
                    AddOptions::default().max(QUOTA).msg_id(id.to_string()),
                );
                let take = async {
                    Ok(Reply::Number(number(
                        counters.add_with(&subject, 1, options).await?.val,
                    )))
                };
                if !self
                    .call(
                        Call::Take {
                            subject: subject.clone(),
                            id,
                        },
                        take,
                    )
                    .await
                    .is_failure()
                {
                    break;
                }
            }
        }
    }

    pub async fn transfer(mut self) {
        while self.goes_on(100).await {
            let ([from, to], amount) = (
                [(); 2].map(|()| account(self.random.i64(0..ACCOUNTS))),
                self.random.i64(1..80),
            );
            let counters = self.access.client.counters();
            let transfer = async {
                counters
                    .transfer(&from, &to, amount, AddOptions::default().min(0))
                    .await
                    .map(|_| Reply::Done)
            };
            self.call(Call::Transfer { amount }, transfer).await;
        }
    }

    pub async fn audit(mut self) {
        while self.goes_on(60).await {
            let counters = self.access.client.counters().in_stream(BANK);
            let audit = async {
                let values = counters.load_many(["bank.account.*"]).await?;
                Ok(Reply::Totals(
                    values
                        .into_iter()
                        .map(|(subject, value)| (subject, number(value)))
                        .collect(),
                ))
            };
            self.call(Call::Audit, audit).await;
        }
    }

    pub async fn lock(mut self) {
        while self.goes_on(150).await {
            let (access, mut held) = (self.access, None);
            let bucket = || {
                access
                    .locks
                    .get_or_try_init(|| access.client.bucket(BUCKET))
            };
            let lock = async {
                held = bucket().await?.try_lock(LOCK, "", LEASE).await?;
                Ok(held
                    .as_ref()
                    .map_or(Reply::Conflict, |lease| Reply::Number(lease.fence() as i64)))
            };
            self.call(Call::Lock, lock).await;
            let Some(lease) = held else { continue };
            // Some holders stall: they stop renewing, and later go on as if nothing had happened.
            let (fence, guard, lease) = (
                lease.fence(),
                lease.guard(),
                Some(lease).filter(|_| self.random.u8(..5) > 0),
            );
            for _ in 0..3 {
                self.goes_on(if lease.is_some() {
                    50
                } else {
                    2 * LEASE.as_millis() as u64
                })
                .await;
                let writes = [guard.clone(), KeyWrite::put("guarded", fence.to_string())];
                let write = async {
                    Ok(Reply::Number(
                        bucket().await?.write_atomic(writes).await?[1] as i64,
                    ))
                };
                self.call(Call::Guarded { fence }, write).await;
            }
            if let Some(lease) = lease {
                self.call(Call::Other("release".into()), async {
                    lease.release().await.map(|()| Reply::Done)
                })
                .await;
            }
        }
    }
}
