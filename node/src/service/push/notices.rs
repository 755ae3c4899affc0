//! Posts what a stream tells without storing it: republished messages, and advisories.
//!
//! Each goes to the plain subscribers of its subject, and to the stream that covers that subject.
//! Both get it at most once.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use prost::Message as _;
use tallystream_core::stream::{
    StreamRules, names,
    notices::{Notice, make_storable},
};
use tallystream_proto::{
    BATCH_WRITES_MAX, MESSAGE_BYTES_MAX,
    v1::{Error, Write},
};
use tokio::time::Instant;

use super::PushFormat;
use crate::{
    raft::Group,
    service::{Post, Service, rights::Audience},
};

/// The losses of one stream are logged no more often than this.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// Posts the notices of the plans that this node commits for `group`.
pub async fn post_all<F: PushFormat>(service: Service, group: Arc<Group>) {
    let Some(queue) = group.rules().map(StreamRules::notices) else {
        return;
    };
    let mut warned_at: Option<Instant> = None;
    loop {
        let batch = queue.take().await;
        let Some(stream) = service.catalog().by_id.get(&group.id).cloned() else {
            continue;
        };
        let writes = batch.notices.into_iter().map(|notice| match notice {
            Notice::Republished(write) => write,
            Notice::Terminated(termination) => write_of(F::termination(&termination)),
        });
        let refusal = post::<F>(&service, stream.name(), writes.collect()).await;

        let loss = match refusal {
            _ if batch.dropped > 0 => "they come faster than they can be posted".to_owned(),
            Some(refusal) => refusal.message,
            None => continue,
        };
        if warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            warned_at = Some(Instant::now());
            let name = stream.name();
            tracing::warn!("stream {name} has lost republished messages or advisories: {loss:?}");
        }
    }
}

/// The write for an event with this subject and body.
pub fn write_of((subject, body): (String, String)) -> Write {
    Write {
        subject,
        body: body.into(),
        ..Write::default()
    }
}

/// Posts `writes` for those who may read the stream `origin`, and has the streams that cover them
/// store them. If any is lost on the way, it returns the cause for one of them.
pub async fn post<F: PushFormat>(
    service: &Service,
    origin: &str,
    writes: Vec<Write>,
) -> Option<Error> {
    let catalog = service.catalog();
    let mut covered = Vec::new();
    let mut flaw = None;
    for mut write in writes {
        // A transform's function can make a token that is empty, or a wildcard.
        if let Err(error) = names::check_subject(&write.subject) {
            flaw = Some(error);
            continue;
        }
        service.bus().post(&Post {
            subject: &write.subject,
            headers: &F::headers(&write.headers),
            body: &write.body,
            audience: Audience::Readers(origin),
            ..Post::default()
        });
        if catalog.covering(&write.subject).is_some() {
            match make_storable(&mut write, origin) {
                Ok(()) => covered.push(write),
                Err(error) => flaw = Some(error),
            }
        }
    }

    let mut in_flight = Vec::new();
    for batch in into_batches(covered) {
        in_flight.push(service.publish(batch, None).await);
    }
    let published = join_all(in_flight).await;
    let mut results = published.into_iter().flat_map(|batch| batch.results);
    flaw.or_else(|| results.find_map(|result| result.into_result().err()))
}

/// Splits `writes` into batches that each fit in one command.
fn into_batches(writes: Vec<Write>) -> Vec<Vec<Write>> {
    let mut batches: Vec<Vec<Write>> = Vec::new();
    let mut bytes = 0;
    for write in writes {
        let write_bytes = write.encoded_len();
        match batches.last_mut() {
            Some(batch) if batch.len() < BATCH_WRITES_MAX && bytes < MESSAGE_BYTES_MAX => {
                batch.push(write);
                bytes += write_bytes;
            }
            _ => {
                batches.push(vec![write]);
                bytes = write_bytes;
            }
        }
    }
    batches
}
