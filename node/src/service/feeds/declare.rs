//! Tells interest streams and work queues who follows them, so that they keep their messages.
//!
//! A *declaration* lists the streams of this cluster that follow over one link, or within the
//! cluster. It is made from the catalog alone, so any node can make one at any time. Three do:
//!
//! - The node that creates or edits a stream, so that nothing is missed once it has answered.
//! - A follower's leader, with the follower's progress, for as long as it pulls.
//! - The metadata's leader, whenever a list has changed. This is what tells of a follower that was
//!   removed, however late the other cluster can be reached.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::{StreamExt, future::join_all, stream};
use tallystream_core::stream::{calls::ForgetFollower, names, settings::sources};
use tallystream_proto::{
    Level,
    v1::{
        DeclareFollowersRequest, DeclareFollowersResponse, DeclaredFollower, Error,
        ForgetFollowerRequest, ForgetFollowerResponse, Reason, Right,
    },
};
use tokio::time::{Instant, timeout};

use super::{LEADER_WAIT, Remote};
use crate::{
    cluster::{Catalog, Stream},
    service::{Service, Target, rights::Caller},
};

/// The metadata's leader looks this often whether a list has to be sent, or sent again after a
/// failure.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// It sends a list that has not changed this often, in case a late declaration has undone it.
const REPEAT_INTERVAL: Duration = Duration::from_secs(60);
/// How long a declaration for all streams of a cluster may take.
const DECLARATION_WAIT: Duration = Duration::from_secs(10);
/// The most streams that are told at once.
const STREAMS_AT_ONCE_MAX: usize = 16;

fn awaits_consumers(stream: &Stream) -> bool {
    let config = stream.record.config.as_ref();
    config.is_some_and(|config| config.awaits_consumers())
}

/// The streams that follow over `link`. With an `upstream`, only those that follow that stream.
fn followers_over(catalog: &Catalog, link: &str, upstream: &str) -> Vec<DeclaredFollower> {
    let mut followers = Vec::new();
    for record in catalog.records() {
        let configs = record.config.iter().filter(|config| !config.sealed());
        for config in configs {
            for source in config.upstreams() {
                if source.link != link || !(upstream.is_empty() || source.name == upstream) {
                    continue;
                }
                let filters = sources::mappings(source).map(|mapping| mapping.filter.to_owned());
                followers.push(DeclaredFollower {
                    upstream: source.name.clone(),
                    id: record.id,
                    name: config.name.clone(),
                    filters: filters.collect(),
                    start_seq: source.opt_start_seq,
                    progress: None,
                });
            }
        }
    }
    followers
}

/// The upstream end.
impl Service {
    /// Takes another cluster's declaration.
    pub async fn declare_followers(
        &self,
        request: DeclareFollowersRequest,
    ) -> Result<DeclareFollowersResponse, Error> {
        self.require_level_two("keeping messages for followers")?;
        // Without a link it would pass for this cluster's own.
        names::check_name("link name", &request.link)?;
        self.take_declaration(request).await?;
        Ok(DeclareFollowersResponse {})
    }

    /// Gives each stream that `request` is for its part of the list.
    async fn take_declaration(&self, request: DeclareFollowersRequest) -> Result<(), Error> {
        if !request.stream.is_empty() {
            let stream = self
                .find_stream(Right::Read, Target::Name(&request.stream))
                .await?;
            return self.tell(&stream, &request).await;
        }

        let catalog = self.refresh().await?;
        let mut told = Vec::new();
        for stream in catalog.by_name.values() {
            if awaits_consumers(stream) && self.caller.may(Right::Read, stream.name()) {
                told.push(self.tell(stream, &request));
            }
        }
        // A stream without a leader must not keep the news from the others.
        let results = stream::iter(told).buffer_unordered(STREAMS_AT_ONCE_MAX);
        results.collect::<Vec<_>>().await.into_iter().collect()
    }

    async fn tell(&self, stream: &Stream, request: &DeclareFollowersRequest) -> Result<(), Error> {
        let own = request
            .followers
            .iter()
            .filter(|follower| follower.upstream == stream.name());
        let part = DeclareFollowersRequest {
            cluster_id: request.cluster_id,
            cluster_name: request.cluster_name.clone(),
            link: request.link.clone(),
            version: request.version,
            stream: String::new(),
            followers: own.cloned().collect(),
        };
        // Most streams have no follower and get none. A read finds that out, and leaves them
        // parked.
        if part.followers.is_empty() && self.info(stream, false).await?.followers.is_empty() {
            return Ok(());
        }
        self.submit(&stream.route, part).await
    }

    pub async fn forget_follower(
        &self,
        request: ForgetFollowerRequest,
    ) -> Result<ForgetFollowerResponse, Error> {
        self.require_level_two("forgetting a follower")?;
        self.caller.check(Right::Admin, &request.stream)?;
        // It would be declared again at once, and would have missed messages.
        let local = followers_over(&*self.refresh().await?, "", &request.stream);
        let name = request.follower;
        if local.iter().any(|follower| follower.name == name) {
            return Err(Reason::BadRequest.because(format!(
                "{name} is in this cluster, and still follows {}; edit it or remove it instead",
                request.stream
            )));
        }

        let forget = ForgetFollower { name };
        self.change(Right::Admin, Target::Name(&request.stream), None, forget)
            .await?;
        Ok(ForgetFollowerResponse {})
    }
}

/// The downstream end.
impl Service {
    /// The declaration for `link` as `catalog` has it: for one `upstream`, or with an empty one for
    /// all.
    pub(super) fn declaration(
        &self,
        catalog: &Catalog,
        link: &str,
        upstream: &str,
    ) -> DeclareFollowersRequest {
        let mut request = DeclareFollowersRequest {
            version: catalog.index.unwrap_or_default().0,
            stream: upstream.to_owned(),
            followers: followers_over(catalog, link, upstream),
            ..DeclareFollowersRequest::default()
        };
        if !link.is_empty() {
            let identity = self.membership().identity.get();
            request.cluster_id = identity.cluster_id;
            request.cluster_name = identity.cluster_name;
            request.link = link.to_owned();
        }
        request
    }

    /// Sends a declaration to the streams of this cluster, or over `remote`.
    pub(super) async fn declare(
        &self,
        remote: Option<&mut Remote>,
        request: DeclareFollowersRequest,
    ) -> Result<(), Error> {
        let declared = async {
            match remote {
                Some(remote) => remote.declare_followers(request).await,
                None => {
                    self.with_caller(Caller::Trusted)
                        .take_declaration(request)
                        .await
                }
            }
        };
        let too_late = |_| Reason::Unavailable.because("it has not taken note of its followers");
        timeout(DECLARATION_WAIT, declared)
            .await
            .map_err(too_late)?
    }

    /// Declares the followers of all streams behind the link `name`, which is empty for this
    /// cluster.
    async fn declare_all(&self, catalog: &Catalog, name: &str) -> Result<(), Error> {
        let link = catalog.links.get(name);
        let mut remote = link.map(|link| Remote::new(link, self.env())).transpose()?;
        self.declare(remote.as_mut(), self.declaration(catalog, name, ""))
            .await
    }

    /// Makes the last declaration over a link that is about to be removed, if the other cluster can
    /// be reached at once.
    pub(in crate::service) async fn take_leave_of(&self, catalog: &Catalog, link: &str) {
        if catalog.level() >= Level::TWO && catalog.links.contains_key(link) {
            let _ = timeout(LEADER_WAIT, self.declare_all(catalog, link)).await;
        }
    }

    /// Within this cluster, tells `stream` of its followers, and tells what it follows of it. An
    /// empty list is told too, since a restored stream can remember followers that are gone.
    pub(in crate::service) async fn declare_followers_around(
        &self,
        catalog: &Catalog,
        stream: &Arc<Stream>,
    ) {
        if catalog.level() < Level::TWO {
            return;
        }
        let upstreams = local_upstreams(catalog, stream).chain([stream]);
        let declarations = upstreams
            .filter(|upstream| awaits_consumers(upstream))
            .map(|upstream| self.declaration(catalog, "", upstream.name()));
        join_all(declarations.map(|request| self.declare(None, request))).await;
    }

    /// A warning for each stream that `stream` follows, and that cannot keep messages for it yet.
    pub(in crate::service) fn upstreams_that_do_not_wait(&self, stream: &Stream) -> Vec<String> {
        let catalog = self.catalog();
        if catalog.level() >= Level::TWO {
            return Vec::new();
        }
        let upstreams =
            local_upstreams(&catalog, stream).filter(|upstream| awaits_consumers(upstream));
        let warn = |upstream: &Arc<Stream>| {
            format!(
                "{} can remove messages before this stream has them, until you run `tally cluster \
                 upgrade`",
                upstream.name()
            )
        };
        upstreams.map(warn).collect()
    }

    /// Whenever this node leads the metadata, declares each list of followers that has changed.
    pub async fn keep_followers_declared(&self) -> anyhow::Result<()> {
        let service = self.with_patience(LEADER_WAIT);
        let mut catalogs = self.router.catalog.clone();
        // For each link: the list that was last declared, and when.
        let mut declared: BTreeMap<String, (Vec<DeclaredFollower>, Instant)> = BTreeMap::new();
        loop {
            if let Ok(changed) = timeout(CHECK_INTERVAL, catalogs.changed()).await {
                changed?;
            }
            let catalog = self.catalog();
            if !self.leads_metadata() || catalog.level() < Level::TWO {
                declared.clear();
                continue;
            }

            declared.retain(|link, _| link.is_empty() || catalog.links.contains_key(link));
            let mut due = Vec::new();
            for link in catalog.links.keys().map(String::as_str).chain([""]) {
                let followers = followers_over(&catalog, link, "");
                let is_current = declared
                    .get(link)
                    .is_some_and(|(list, at)| *list == followers && at.elapsed() < REPEAT_INTERVAL);
                if !is_current {
                    due.push((link, followers));
                }
            }

            let results = join_all(
                due.iter()
                    .map(|(link, _)| service.declare_all(&catalog, link)),
            )
            .await;
            for ((link, followers), result) in due.into_iter().zip(results) {
                match result {
                    Ok(()) => drop(declared.insert(link.to_owned(), (followers, Instant::now()))),
                    Err(error) => {
                        tracing::debug!("followers are not declared: {:?}", error.message)
                    }
                }
            }
        }
    }
}

/// The streams of this cluster that `stream` follows.
fn local_upstreams<'a>(
    catalog: &'a Catalog,
    stream: &'a Stream,
) -> impl Iterator<Item = &'a Arc<Stream>> {
    let sources = stream
        .record
        .config
        .iter()
        .flat_map(|config| config.upstreams());
    sources
        .filter(|source| source.link.is_empty())
        .filter_map(|source| catalog.by_name.get(&source.name))
}
