//! What a node answers when the test plays one of its peers.

use std::{future::ready, time::Duration};

use futures_util::{StreamExt, stream};
use prost::Message as _;
use tallystream_proto::peer::{
    self, Append, Appended, Request, Response, peer_service_client::PeerServiceClient, request,
    response,
};
use tokio::time::timeout;
use tonic::Code;

use super::{Node, add, connector};
use crate::{
    raft::{RaftId, Wire},
    storage::{GroupId, LogIndex, tests::eventually},
};

fn append_request(append: Append) -> request::Kind {
    request::Kind::Append(append.encode_to_vec().into())
}

fn blank_entry(id: peer::LogId) -> peer::Entry {
    peer::Entry {
        id: Some(id),
        payload: None,
    }
}

#[tokio::test]
async fn nonsense_from_a_peer_is_answered_and_harms_nothing() {
    let node = Node::alone();
    let group = node.lead(GroupId(1)).await;
    let address = node.listen().await;
    let mut client = PeerServiceClient::new(connector().connect(&address).await.unwrap());

    let log_id = |index| peer::LogId {
        index,
        ..Default::default()
    };
    let out_of_order = Append {
        vote: Some(peer::Vote {
            term: 99,
            leader: None,
            committed: true,
        }),
        entries: vec![blank_entry(log_id(5)), blank_entry(log_id(3))],
        ..Default::default()
    };
    let kinds = [
        None,
        Some(append_request(out_of_order)),
        Some(request::Kind::Heartbeat(Append::default())),
        Some(request::Kind::Command(vec![0xff; 9].into())),
    ];
    let call_to = |target: &str| {
        let requests = kinds.clone().map(|kind| Request {
            id: 1,
            group: 1,
            stay: None,
            kind,
        });
        let mut call = tonic::Request::new(stream::iter(requests));
        let target = target.parse().unwrap();
        call.metadata_mut().insert("tally-target", target);
        call
    };

    let to_other_cluster = call_to("0000000000000002/1/0000000000000000");
    let refusal = client.exchange(to_other_cluster).await.unwrap_err();
    assert_eq!(refusal.code(), Code::FailedPrecondition);

    let to_this_node = call_to("0000000000000001/1/0000000000000000");
    let responses = client.exchange(to_this_node).await.unwrap().into_inner();
    let failures = responses.filter(|response| ready(response.as_ref().is_ok_and(is_failure)));
    assert_eq!(failures.count().await, kinds.len());

    assert_eq!(add(&group, "1", 1).await.unwrap(), "2");
}

fn is_failure(response: &Response) -> bool {
    matches!(response.kind, Some(response::Kind::Failure(_)))
}

#[tokio::test]
async fn a_follower_whose_disk_is_slow_answers_heartbeats_and_confirms_no_entry() {
    // The test plays node 2, the leader.
    let mut node = Node::alone();
    node.founders = [2, 1, 3].map(RaftId::from).into();
    node.start(GroupId(1)).await;
    let follower = node.as_peer().await;
    eventually(|| follower.control.is_connected() && follower.log.is_connected()).await;

    let leader = Some(RaftId::from(2).encoded());
    let vote_in = |term| peer::Vote {
        term,
        leader,
        committed: true,
    };
    let log_id = |index| peer::LogId {
        term: 5,
        leader,
        index,
    };
    let send_heartbeat = |heartbeat| {
        let request = request::Kind::Heartbeat(heartbeat);
        follower.control.call(GroupId(1), Some(0), request).unwrap()
    };

    let first_id = node
        .fixture
        .storage
        .wal
        .entries(GroupId(1), LogIndex(0)..LogIndex(1), 1)
        .unwrap()[0]
        .id;
    let heartbeat = Append {
        vote: Some(vote_in(5)),
        previous: first_id,
        ..Default::default()
    };
    let agreement = Some(response::Kind::Appended(Appended {
        matched: first_id,
        ..Appended::default()
    }));
    assert_eq!(send_heartbeat(heartbeat.clone()).await, agreement);

    // While an entry waits for its sync, a heartbeat is answered and the entry is not.
    let hold = node.fixture.disk.hold_syncs();
    let append = append_request(Append {
        entries: vec![blank_entry(log_id(1))],
        ..heartbeat.clone()
    });
    let appended = tokio::spawn(follower.log.call(GroupId(1), Some(0), append).unwrap());
    eventually(|| node.last_index(GroupId(1)) == Some(1)).await;
    let answer = timeout(Duration::from_secs(60), send_heartbeat(heartbeat.clone())).await;
    assert_eq!(answer.unwrap(), agreement);
    assert!(!appended.is_finished());

    // The leader of an earlier term gets no such agreement.
    let outdated = Append {
        vote: Some(vote_in(4)),
        ..heartbeat.clone()
    };
    let answer = tokio::spawn(send_heartbeat(outdated));
    drop(hold);
    let Some(response::Kind::Appended(answer)) = answer.await.unwrap() else {
        panic!("the outdated heartbeat has no proper answer");
    };
    assert!(answer.higher_vote.is_some());

    // The leader names an entry that the follower must have confirmed, and does not have.
    appended.await.unwrap();
    let beyond_the_log = Append {
        previous: Some(log_id(2)),
        ..heartbeat
    };
    send_heartbeat(beyond_the_log).await;
    let reason = node.fixture.storage.halt.reason().unwrap();
    assert!(reason.to_string().contains("has lost entry 2"));
}
