//! A peer service that stands in for a leader's followers.

use std::sync::Arc;

use futures_util::{StreamExt, stream::BoxStream};
use parking_lot::{Mutex, MutexGuard};
use prost::Message as _;
use tallystream_proto::peer::{
    self, Append, Appended, Ballot, Request, Response, SnapshotPart,
    peer_service_server::PeerService, request, response,
};
use tonic::{Status, Streaming};

/// Notes what it is sent, and agrees to all of it unless its script says otherwise.
#[derive(Clone, Default)]
pub struct Followers(Arc<Mutex<Script>>);

/// How the followers behave, and what they have seen.
#[derive(Default)]
pub struct Script {
    /// Appends get no answer, but heartbeats and votes do.
    pub ignores_appends: bool,
    /// Nothing gets an answer.
    pub ignores_all: bool,
    /// The followers claim to lack the entry before each append and heartbeat.
    pub denies_all: bool,
    pub seen: Vec<Request>,
}

impl Script {
    fn answer_append(&self, append: &Append) -> response::Kind {
        let mut appended = Appended::default();
        if self.denies_all {
            appended.conflict = append.previous;
        } else {
            let last_entry = append.entries.last();
            appended.matched = last_entry.map_or(append.previous, |entry| entry.id);
        }
        response::Kind::Appended(appended)
    }
}

impl Followers {
    pub fn script(&self) -> MutexGuard<'_, Script> {
        self.0.lock()
    }

    /// How many of the requests seen are of a kind that `is_wanted`.
    pub fn count(&self, is_wanted: impl Fn(&request::Kind) -> bool) -> usize {
        let script = self.script();
        let kinds = script
            .seen
            .iter()
            .filter_map(|request| request.kind.as_ref());
        kinds.filter(|kind| is_wanted(kind)).count()
    }

    fn reply(&self, request: Request) -> Option<Response> {
        let mut script = self.script();
        script.seen.push(request.clone());
        if script.ignores_all {
            return None;
        }

        let kind = match request.kind? {
            request::Kind::Append(_) if script.ignores_appends => return None,
            request::Kind::Append(encoded) => {
                script.answer_append(&Append::decode(encoded).unwrap())
            }
            request::Kind::Heartbeat(heartbeat) => script.answer_append(&heartbeat),
            request::Kind::Vote(ballot) | request::Kind::PreVote(ballot) => {
                response::Kind::Ballot(Ballot {
                    granted: true,
                    ..ballot
                })
            }
            _ => return None,
        };
        Some(Response {
            id: request.id,
            kind: Some(kind),
        })
    }
}

#[tonic::async_trait]
impl PeerService for Followers {
    type ExchangeStream = BoxStream<'static, Result<Response, Status>>;

    async fn exchange(
        &self,
        requests: tonic::Request<Streaming<Request>>,
    ) -> Result<tonic::Response<Self::ExchangeStream>, Status> {
        let followers = self.clone();
        let reply = move |request: Result<_, _>| {
            std::future::ready(request.map(|request| followers.reply(request)).transpose())
        };
        Ok(requests.into_inner().filter_map(reply).boxed().into())
    }

    async fn install_snapshot(
        &self,
        _: tonic::Request<Streaming<SnapshotPart>>,
    ) -> Result<tonic::Response<peer::Vote>, Status> {
        Err(Status::unimplemented("these followers never fall behind"))
    }
}
