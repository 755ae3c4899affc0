//! What a peer of a later release could send, or could have replicated.

use tallystream_core::machine::{encoding::strict::field, rows};
use tallystream_proto::Level;

use super::*;
use crate::environment::Environment;

fn refusal<T: std::fmt::Debug>(result: Result<T, CallError>) -> String {
    match result {
        Err(CallError::Failed(error)) if error.reason() == Reason::Unsupported => error.message,
        other => panic!("expected UNSUPPORTED, got {other:?}"),
    }
}

#[tokio::test]
async fn an_unknown_command_query_or_entry_is_refused_by_name() {
    let node = Node::alone(Fixture::new(Sizes::default()));
    let group = node.lead(1).await;
    let peers = Peers::new(1, Connector::new(&Environment::of_system(), None));
    peers.set([(1.into(), serve(PeerServer::service(node.gate())).await)]);
    let peer = peers.get(1).unwrap();
    eventually(|| peer.is_online()).await;
    assert_eq!(peer.release().unwrap().level, Level::LATEST);

    let write = Write {
        subject: "c".into(),
        incr: "1".into(),
        ..Write::default()
    };
    let limited_write = [write.encode_to_vec(), field(60, b"limit")].concat();
    let entry = field(70, b"payload");
    for (request, named) in [
        (
            request::Kind::Command(field(90, b"").into()),
            "field 90 of Command",
        ),
        (
            request::Kind::Command(field(3, &field(1, &limited_write)).into()),
            "field 3.1.60 of Command",
        ),
        (
            request::Kind::Query(field(80, b"").into()),
            "field 80 of Query",
        ),
        (
            request::Kind::Append(field(3, &entry).into()),
            "field 3.70 of Append",
        ),
    ] {
        let message = match peer.control.call(1, None, request).unwrap().await {
            Some(response::Kind::Error(error)) if error.reason() == Reason::Unsupported => {
                error.message
            }
            Some(response::Kind::Failure(message)) => message,
            other => panic!("{named} got {other:?}"),
        };
        assert!(message.starts_with(named), "{message}");
    }
    assert_eq!(add(&group, "1", 1).await.unwrap(), "2");
}

#[tokio::test]
async fn a_node_that_does_not_know_a_table_leads_no_write_and_keeps_running() {
    let node = Node::alone(Fixture::new(Sizes::default()));
    let state_before = node.fixture.copy_state();
    let group = node.lead(1).await;
    let mut packed = Vec::new();
    rows::pack_change(&mut packed, (&[55, 1], Some(b"a window")));
    let predecessor = group.state.position().proposal;
    let later = peer::Proposal {
        id: Some(Default::default()),
        predecessor,
        rows: packed.into(),
    };
    group
        .raft
        .client_write(Proposal(later.into()))
        .await
        .unwrap();

    let restarted = Node::alone(node.fixture.restarted_with(state_before).unwrap());
    let group = restarted.start(1).await;
    let result = loop {
        match add(&group, "1", 1).await {
            Err(CallError::NotLeader(_)) => tokio::time::sleep(Duration::from_millis(5)).await,
            result => break result,
        }
    };
    assert!(refusal(result).starts_with("table 55 of a stream"));
    assert!(restarted.fixture.storage.halt.reason().is_none());
}

#[test]
fn a_peer_that_announces_nothing_has_level_1() {
    assert_eq!(
        Release::announced_in(&Default::default()),
        Release {
            version: "0.1.0".into(),
            level: Level::ONE
        }
    );
}
