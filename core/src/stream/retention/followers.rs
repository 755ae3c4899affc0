//! The streams for which an interest stream or a work queue keeps its messages.
//!
//! Followers read without a consumer, so the stream has to be told of them. Each cluster *declares*
//! the whole list of its followers, for each of its links, and says how far they have come. So a
//! declaration can be lost or repeated: the next one puts everything right, and a follower that was
//! removed is simply missing from it. A version keeps a late declaration from undoing a newer one.
//!
//! All lists share one row, which a plan reads only when it is about to remove a message.

use tallystream_proto::{
    Level, subject,
    v1::{DeclareFollowersRequest, DeclaredFollower, Error, FollowerInfo, Reason},
};

use super::Store;
use crate::{
    machine::{Damage, Failure, encoding::StoredRow},
    stream::{
        Incarnation, Seq,
        bounds::FOLLOWERS_BYTES_MAX,
        consumers::Released,
        context::Context,
        names::{self, quoted},
        tables,
    },
};

/// A list that has become empty is kept for its version. Only this many of those are.
const EMPTY_LISTS_MAX: usize = 32;

crate::stored_row! {
    pub struct FollowersRow {
        /// The stream to which the versions and the progress belong. A restored one has another.
        #[prost(fixed64, tag = "1")]
        pub incarnation: Incarnation,
        /// The list that was changed last comes last.
        #[prost(message, repeated, tag = "2")]
        pub lists: Vec<FollowerList>,
    }
}

crate::stored_row! {
    /// The followers behind one link of one cluster. This cluster's own have neither.
    pub struct FollowerList {
        #[prost(fixed64, tag = "1")]
        pub cluster_id: u64,
        #[prost(string, tag = "2")]
        pub link: String,
        #[prost(uint64, tag = "3")]
        pub version: u64,
        #[prost(message, repeated, tag = "4")]
        pub followers: Vec<Follower>,
    }
}

crate::stored_row! {
    pub struct Follower {
        #[prost(uint64, tag = "1")]
        pub id: u64,
        /// `STREAM` or `CLUSTER/STREAM`.
        #[prost(string, tag = "2")]
        pub name: String,
        #[prost(string, repeated, tag = "3")]
        pub filters: Vec<String>,
        /// It needs no message up to this one. Its width is fixed, so that progress cannot take the
        /// row beyond its bound.
        #[prost(fixed64, tag = "4")]
        pub upto: Seq,
    }
}

/// The followers of one stream.
#[derive(Default)]
pub(super) struct Followers {
    /// This is `None` until the row has been read.
    row: Option<FollowersRow>,
}

impl Followers {
    fn row(&mut self, cx: &Context<'_>) -> Result<&FollowersRow, Damage> {
        if self.row.is_none() {
            let mut row: FollowersRow = cx.draft.load(&tables::followers())?.unwrap_or_default();
            if row.incarnation != cx.home.incarnation {
                row.begin_anew(cx.home.incarnation);
            }
            self.row = Some(row);
        }
        Ok(self.row.get_or_insert_default())
    }

    pub fn is_empty(&mut self, cx: &Context<'_>) -> Result<bool, Damage> {
        Ok(self.row(cx)?.followers().next().is_none())
    }

    /// Whether some follower has yet to take in the message `seq`, which is on `subject`.
    pub fn any_wants(&mut self, cx: &Context<'_>, subject: &str, seq: Seq) -> Result<bool, Damage> {
        Ok(self.row(cx)?.followers().any(|follower| {
            cx.draft.spend(follower.filters.len());
            let mut filters = follower.filters.iter();
            seq > follower.upto && filters.any(|filter| subject::matches(filter, subject))
        }))
    }
}

impl FollowersRow {
    fn followers(&self) -> impl Iterator<Item = &Follower> {
        self.lists.iter().flat_map(|list| &list.followers)
    }

    /// Followers read a restored stream from its beginning, and their clusters may be new too.
    fn begin_anew(&mut self, incarnation: Incarnation) {
        self.incarnation = incarnation;
        for list in &mut self.lists {
            list.version = 0;
            for follower in &mut list.followers {
                follower.upto = Seq::ZERO;
            }
        }
    }

    /// Takes out the list that `request` is about, or makes an empty one.
    fn take_list(&mut self, request: &DeclareFollowersRequest) -> FollowerList {
        let is_meant = |list: &FollowerList| {
            list.cluster_id == request.cluster_id && list.link == request.link
        };
        match self.lists.iter().position(is_meant) {
            Some(place) => self.lists.remove(place),
            None => FollowerList {
                cluster_id: request.cluster_id,
                link: request.link.clone(),
                ..FollowerList::default()
            },
        }
    }

    fn drop_oldest_empty_lists(&mut self) {
        let empty_count = self
            .lists
            .iter()
            .filter(|list| list.followers.is_empty())
            .count();
        let mut surplus = empty_count.saturating_sub(EMPTY_LISTS_MAX);
        self.lists.retain(|list| {
            let is_dropped = surplus > 0 && list.followers.is_empty();
            surplus -= usize::from(is_dropped);
            !is_dropped
        });
    }
}

impl FollowerList {
    /// The followers after `request`, for the stream that is `incarnation`.
    fn after(&self, request: &DeclareFollowersRequest, incarnation: Incarnation) -> Vec<Follower> {
        let known = |id: u64| self.followers.iter().find(|follower| follower.id == id);
        let as_declared = |declared: &DeclaredFollower| Follower {
            id: declared.id,
            name: if request.link.is_empty() {
                declared.name.clone()
            } else {
                format!("{}/{}", request.cluster_name, declared.name)
            },
            filters: declared.filters.clone(),
            upto: known(declared.id).map_or(Seq(declared.start_seq).previous(), |known| known.upto),
        };
        let mut followers = if request.version >= self.version {
            request.followers.iter().map(as_declared).collect()
        } else {
            self.followers.clone()
        };

        for follower in &mut followers {
            let declared = request
                .followers
                .iter()
                .find(|declared| declared.id == follower.id);
            if let Some(progress) = declared.and_then(|declared| declared.progress)
                && progress.incarnation == incarnation.0
            {
                follower.upto = follower.upto.max(Seq(progress.seq));
            }
        }
        followers
    }
}

/// The messages that the followers `old` may have wanted, and that `new` do not.
fn released_between(old: &[Follower], new: &[Follower]) -> Released {
    let mut from = Seq::MAX;
    let mut to = Seq::ZERO;
    for before in old {
        let upto_now = match new.iter().find(|after| after.id == before.id) {
            Some(after) if after.filters == before.filters => after.upto,
            _ => Seq::MAX,
        };
        if upto_now > before.upto {
            from = from.min(before.upto.next());
            to = to.max(upto_now);
        }
    }
    if from <= to {
        Released::Range(from, to)
    } else {
        Released::Nothing
    }
}

fn check_declaration(request: &DeclareFollowersRequest) -> Result<(), Error> {
    if !request.link.is_empty() {
        names::check_name("link name", &request.link)?;
        names::check_name("cluster name", &request.cluster_name)?;
    }
    for follower in &request.followers {
        names::check_stream_name(&follower.name)?;
        names::filters_or_all(&follower.filters)?;
        if follower.filters.is_empty() {
            return Err(Reason::BadRequest.because("a follower needs a filter, such as `>`"));
        }
    }
    Ok(())
}

impl Store {
    /// Takes in a list of followers, and removes what was kept only for those that have gone on.
    pub fn declare_followers(
        &mut self,
        cx: &mut Context<'_>,
        request: &DeclareFollowersRequest,
    ) -> Result<(), Failure> {
        check_declaration(request)?;
        if !cx.config.awaits_consumers() {
            return Ok(());
        }
        let mut row = self.followers.row(cx)?.clone();
        let mut list = row.take_list(request);
        let followers = list.after(request, row.incarnation);
        if followers == list.followers {
            return Ok(());
        }

        let released = released_between(&list.followers, &followers);
        list.followers = followers;
        list.version = list.version.max(request.version);
        row.lists.push(list);
        self.save_followers(cx, row, released)
    }

    /// Forgets the follower `name`, until its cluster declares it again.
    pub fn forget_follower(&mut self, cx: &mut Context<'_>, name: &str) -> Result<(), Failure> {
        let mut row = self.followers.row(cx)?.clone();
        let mut forgotten = Vec::new();
        for list in &mut row.lists {
            forgotten.extend(
                list.followers
                    .extract_if(.., |follower| follower.name == name),
            );
        }
        if forgotten.is_empty() {
            let message = format!("stream {} has no follower {}", cx.config.name, quoted(name));
            return Err(Reason::BadRequest.because(message).into());
        }
        self.save_followers(cx, row, released_between(&forgotten, &[]))
    }

    fn save_followers(
        &mut self,
        cx: &mut Context<'_>,
        mut row: FollowersRow,
        released: Released,
    ) -> Result<(), Failure> {
        row.drop_oldest_empty_lists();
        let encoded = row.clone().to_row();
        if encoded.len() > FOLLOWERS_BYTES_MAX {
            let message = format!(
                "the names and filters of the followers of stream {} take over \
                 {FOLLOWERS_BYTES_MAX} bytes",
                cx.config.name
            );
            return Err(Reason::BadRequest.because(message).into());
        }
        cx.require_level(Level::TWO, "keeping messages for followers")?;
        cx.draft.put(tables::followers(), encoded);
        self.followers.row = Some(row);
        Ok(self.release(cx, released)?)
    }

    pub fn describe_followers(&mut self, cx: &Context<'_>) -> Result<Vec<FollowerInfo>, Damage> {
        if !cx.config.awaits_consumers() {
            return Ok(Vec::new());
        }
        let describe = |follower: &Follower| FollowerInfo {
            name: follower.name.clone(),
            seq: follower.upto.0,
        };
        let mut infos = Vec::from_iter(self.followers.row(cx)?.followers().map(describe));
        infos.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(infos)
    }
}
