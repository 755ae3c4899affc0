//! Tells an interest stream or a work queue how far one of its followers has stored its messages.

use std::time::Duration;

use tallystream_proto::v1::{Cursor, Error, Link, StreamSource};
use tokio::{sync::watch, time::sleep};

use super::Remote;
use crate::{cluster::Stream, service::Service};

/// Each report is a log entry upstream, so progress gathers for this long between two.
const REPORT_PAUSE: Duration = Duration::from_millis(50);

/// Reports for one feed.
pub struct Reporter<'a> {
    service: &'a Service,
    follower: &'a Stream,
    source: &'a StreamSource,
    /// This is `None` if the upstream is in this cluster.
    remote: Option<Remote>,
}

impl<'a> Reporter<'a> {
    pub fn new(
        service: &'a Service,
        follower: &'a Stream,
        source: &'a StreamSource,
        link: Option<&Link>,
    ) -> Result<Self, Error> {
        Ok(Self {
            service,
            follower,
            source,
            remote: link
                .map(|link| Remote::new(link, service.env()))
                .transpose()?,
        })
    }

    /// Declares the upstream's followers, with `progress` for this one.
    pub async fn report(&mut self, progress: Option<Cursor>) -> Result<(), Error> {
        let StreamSource { link, name, .. } = self.source;
        let mut request = self
            .service
            .declaration(&self.service.catalog(), link, name);
        for declared in &mut request.followers {
            if declared.id == self.follower.id().0 {
                declared.progress = progress;
            }
        }
        self.service.declare(self.remote.as_mut(), request).await
    }

    /// Reports each change of `progress`, until one report fails. Without a reporter it never ends.
    pub async fn report_all(
        reporter: Option<Self>,
        mut progress: watch::Receiver<Option<Cursor>>,
    ) -> Error {
        if let Some(mut reporter) = reporter {
            while progress.changed().await.is_ok() {
                let cursor = *progress.borrow_and_update();
                if let Err(error) = reporter.report(cursor).await {
                    return error;
                }
                sleep(REPORT_PAUSE).await;
            }
        }
        std::future::pending().await
    }
}
