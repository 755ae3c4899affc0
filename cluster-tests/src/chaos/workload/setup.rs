//! Creates the links, streams, buckets and the consumer that the workload uses.

use std::time::Duration;

use tallystream_client::{
    CounterMode, Link, Retention, Storage, StreamConfig, StreamSource, Window,
    consumer::{AckPolicy, ConsumerConfig},
    kv::BucketConfig,
};

use super::{BUCKET, BULK, CHURN, CONSUMER, MEMO, guarded};
use crate::{
    history::{BANK, COUNT, JOBS, METER, QUIET, SITES, TOTAL},
    sites::Site,
};

/// How long message ids are remembered. This is longer than any jump of a clock.
const DUPLICATE_WINDOW: Duration = Duration::from_secs(24 * 3600);
/// How long a job may go unacknowledged before it is delivered again.
const ACK_WAIT: Duration = Duration::from_secs(1);

/// The settings of a plain stream with a replica on each member. Its subjects begin with its name
/// in lower case.
pub fn stream_config(site: &Site, name: &str) -> StreamConfig {
    StreamConfig {
        name: name.into(),
        subjects: vec![format!("{}.>", name.to_lowercase())],
        num_replicas: site.size as u32,
        ..StreamConfig::default()
    }
}

/// Creates all that the workload needs at `site`. After a failure, it can be called again.
pub async fn set_up(site: &Site, sites: &[Site]) -> anyhow::Result<()> {
    let client = &site.handles.client;

    let mut links = Vec::new();
    for other in sites.iter().filter(|other| other.number != site.number) {
        let link = Link {
            name: other.name.into(),
            addresses: other.addresses.clone(),
            ..Link::default()
        };
        client.create_link(link).await?;
        links.push(other.name.to_owned());
    }

    for config in stream_configs(site, &links) {
        client.create_stream(config).await?;
    }

    let bucket = BucketConfig {
        history: 64,
        num_replicas: site.size as u32,
        ..BucketConfig::named(BUCKET)
    };
    client.create_bucket(bucket).await?;
    guarded::set_up(site).await?;

    let consumer = ConsumerConfig {
        name: CONSUMER.into(),
        ack_policy: AckPolicy::Explicit.into(),
        ack_wait: ACK_WAIT.as_nanos() as i64,
        ..ConsumerConfig::default()
    };
    client.create_consumer(JOBS, consumer).await?;
    Ok(())
}

/// The settings of all streams of `site` that are not buckets. `links` lead to the other sites.
fn stream_configs(site: &Site, links: &[String]) -> Vec<StreamConfig> {
    let deduplicated = |name| StreamConfig {
        duplicate_window: DUPLICATE_WINDOW.as_nanos() as i64,
        ..stream_config(site, name)
    };
    let counters = |name| StreamConfig {
        allow_msg_counter: true,
        ..deduplicated(name)
    };

    // The aggregate follows `COUNT` behind each link, and this site's own, which needs no link.
    let count_behind = |link: &str| StreamSource {
        name: COUNT.into(),
        link: link.to_owned(),
        ..StreamSource::default()
    };
    let mut sources: Vec<_> = links.iter().map(|link| count_behind(link)).collect();
    sources.push(count_behind(""));

    vec![
        counters(COUNT),
        counters(QUIET),
        StreamConfig {
            sources,
            ..counters(TOTAL)
        },
        StreamConfig {
            counter_mode: CounterMode::MultiSite.into(),
            sites: links.to_vec(),
            ..counters(SITES)
        },
        StreamConfig {
            retention: Retention::Workqueue.into(),
            ..deduplicated(JOBS)
        },
        StreamConfig {
            max_msgs: 500,
            ..stream_config(site, CHURN)
        },
        stream_config(site, BULK),
        counters(BANK),
        StreamConfig {
            // Totals of seconds keep the timers busy.
            windows: Some([Window::every("minute"), Window::every("second").keep("3s")].into()),
            ..counters(METER)
        },
        StreamConfig {
            max_msgs: 500,
            storage: Storage::Memory.into(),
            ..stream_config(site, MEMO)
        },
    ]
}
