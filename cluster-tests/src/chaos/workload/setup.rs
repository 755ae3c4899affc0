//! Creates the links, streams, buckets and the consumer that the workload uses.

use std::time::Duration;

use tallystream_client::{
    CounterMode, Link, Retention, Storage, StreamConfig, StreamSource,
    consumer::{AckPolicy, ConsumerConfig},
    kv::BucketConfig,
};

use super::{BUCKET, BULK, CHURN, CONSUMER, MEMO, guarded};
use crate::{
    history::{BANK, COUNT, JOBS, QUIET, SITES, TOTAL},
    sites::Site,
};

/// Longer than any jump of a clock.
const DUPLICATE_WINDOW: Duration = Duration::from_secs(24 * 3600);
const ACK_WAIT: Duration = Duration::from_secs(1);

pub fn stream(site: &Site, name: &str) -> StreamConfig {
    StreamConfig {
        name: name.into(),
        subjects: vec![format!("{}.>", name.to_lowercase())],
        num_replicas: site.size as u32,
        ..StreamConfig::default()
    }
}

/// It can be repeated.
pub async fn set_up(site: &Site, sites: &[Site]) -> anyhow::Result<()> {
    let (client, others) = (
        &site.access.client,
        sites.iter().filter(|other| other.number != site.number),
    );
    for other in others.clone() {
        client
            .create_link(Link {
                name: other.name.into(),
                addresses: other.addresses.clone(),
                ..Link::default()
            })
            .await?;
    }
    let links: Vec<_> = others.map(|other| other.name.to_owned()).collect();
    let once = |name| StreamConfig {
        duplicate_window: DUPLICATE_WINDOW.as_nanos() as i64,
        ..stream(site, name)
    };
    let counters = |name| StreamConfig {
        allow_msg_counter: true,
        ..once(name)
    };
    let source = |link: &String| StreamSource {
        name: COUNT.into(),
        link: link.clone(),
        ..StreamSource::default()
    };
    for config in [
        counters(COUNT),
        counters(QUIET),
        StreamConfig {
            sources: links.iter().chain([&String::new()]).map(source).collect(),
            ..counters(TOTAL)
        },
        StreamConfig {
            counter_mode: CounterMode::MultiSite.into(),
            sites: links.clone(),
            ..counters(SITES)
        },
        StreamConfig {
            retention: Retention::Workqueue.into(),
            ..once(JOBS)
        },
        StreamConfig {
            max_msgs: 500,
            ..stream(site, CHURN)
        },
        stream(site, BULK),
        counters(BANK),
        StreamConfig {
            max_msgs: 500,
            storage: Storage::Memory.into(),
            ..stream(site, MEMO)
        },
    ] {
        client.create_stream(config).await?;
    }
    client
        .create_bucket(BucketConfig {
            history: 64,
            num_replicas: site.size as u32,
            ..BucketConfig::named(BUCKET)
        })
        .await?;
    guarded::set_up(site).await?;
    let consumer = ConsumerConfig {
        name: CONSUMER.into(),
        ack_policy: AckPolicy::Explicit.into(),
        ack_wait: ACK_WAIT.as_nanos() as _,
        ..ConsumerConfig::default()
    };
    Ok(client.create_consumer(JOBS, consumer).await.map(drop)?)
}
