//! The client protocol: connections, subscriptions across nodes, and its limits.

use std::collections::BTreeSet;

use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

use crate::harness::{
    Cluster, counter_stream, eventually,
    wire::{Msg, Wire},
};

/// The bodies of the messages, read as numbers.
fn numbers(messages: &[Msg]) -> Vec<u64> {
    messages
        .iter()
        .map(|message| message.text().parse().unwrap())
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn info_lists_every_node_and_announces_a_stop() {
    let mut cluster = Cluster::start(3).await;
    cluster.until_relayed().await;
    let mut wire = Wire::connect(&cluster.nats_address(2), json!({ "protocol": 1 })).await;
    let addresses: Vec<_> = cluster.ids().map(|id| cluster.nats_address(id)).collect();
    assert_eq!(wire.info["connect_urls"], json!(addresses));
    assert_eq!(wire.info["server_name"], json!("node-2"));
    assert_eq!(wire.info["api_lvl"], json!(2));

    wire.flush().await;
    cluster.terminate(2).await;
    assert!(wire.line().await.unwrap().contains(r#""ldm":true"#));
    assert_eq!(wire.line().await, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_subscriber_and_one_of_each_queue_group_get_a_message_on_any_node() {
    let cluster = Cluster::start(3).await;
    cluster.until_relayed().await;

    let mut wires = Vec::new();
    let mut plain = Vec::new();
    let mut members = Vec::new();
    for (id, filter) in cluster.ids().zip(["a.b", "a.*", ">"]) {
        let mut wire = cluster.wire(id).await;
        members.push(wire.subscribe(filter, "workers").await);
        plain.push(wire.subscribe(filter, "").await);
        wire.flush().await;
        wires.push(wire);
    }

    let sent: Vec<u64> = (0..300).collect();
    for number in &sent {
        wires[0]
            .publish("a.b", "", &[("A", "b")], number.to_string())
            .await;
    }

    for (inbox, wire) in plain.iter_mut().zip(&mut wires) {
        let messages = inbox.take(sent.len()).await;
        assert_eq!(numbers(&messages), sent);
        assert_eq!(messages[0].header("A"), "b");
        wire.flush().await;
    }

    let received: Vec<_> = members
        .iter_mut()
        .map(|member| numbers(&member.drain()))
        .collect();
    let mut taken = received.concat();
    taken.sort_unstable();
    assert_eq!(taken, sent, "{received:?}");
    assert!(
        received.iter().all(|numbers| !numbers.is_empty()),
        "{received:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_is_answered_across_nodes_until_its_responder_is_gone() {
    let mut cluster = Cluster::start(3).await;
    cluster.until_relayed().await;
    let mut asker = cluster.wire(1).await;
    let mut responder = cluster.wire(3).await;
    assert_eq!(asker.request("help", &[], "").await.status, "503");

    let mut requests = responder.subscribe("help", "").await;
    responder.flush().await;
    let mut answers = asker.ask("help", &[], "please").await;
    let request = requests.next().await;
    let answer = [request.text(), " yourself"].concat();
    responder.publish(&request.reply, "", &[], answer).await;
    assert_eq!(answers.next().await.text(), "please yourself");

    cluster.kill(3);
    let mut answers = asker.inbox().await;
    let is_missed = async || {
        asker.publish("help", &answers.subject, &[], "").await;
        answers.drain().pop()
    };
    let answer = eventually("the responder is missed", is_missed).await;
    assert_eq!(answer.status, "503");

    // A node that comes back learns of the subscriptions that were made while it was away.
    let mut news = asker.subscribe("news", "").await;
    cluster.run_all().await;
    cluster.until_relayed().await;
    cluster.wire(3).await.publish("news", "", &[], "back").await;
    assert_eq!(news.next().await.text(), "back");
}

#[tokio::test(flavor = "multi_thread")]
async fn options_and_unsubscribing_are_honoured() {
    let cluster = Cluster::start(1).await;
    let address = cluster.nats_address(1);
    let mut plain = Wire::connect(
        &address,
        json!({ "headers": false, "no_responders": false, "echo": false }),
    )
    .await;
    let mut other = cluster.wire(1).await;

    // One subscription stays, one ends after two messages, and one ends at once.
    let mut all = plain.subscribe("a", "").await;
    let mut two = plain.subscribe("a", "").await;
    let mut none = plain.subscribe("a", "").await;
    plain.send(format!("UNSUB {} 2\r\n", two.sid)).await;
    plain.unsubscribe(&none).await;
    plain.publish("a", "", &[], "9").await;
    let mut unanswered = plain.ask("nobody", &[], "").await;
    plain.flush().await;
    for number in ["1", "2", "3"] {
        other.publish("a", "", &[("A", "b")], number).await;
    }

    other.flush().await;
    plain.flush().await;
    assert_eq!(numbers(&two.drain()), [1, 2]);
    assert!(none.drain().is_empty());
    assert!(unanswered.drain().is_empty());

    let all = all.drain();
    assert!(numbers(&all) == [1, 2, 3], "{all:?}");
    assert!(all[0].headers.is_empty(), "{all:?}");

    let mut verbose = Wire::connect(&address, json!({ "verbose": true })).await;
    verbose.send("SUB a..b 1\r\nPUB a 0\r\n\r\nPING\r\n").await;
    for line in ["+OK", "-ERR 'Invalid Subject'", "+OK", "PONG"] {
        assert_eq!(verbose.line().await.unwrap(), line);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_violation_ends_only_its_connection_and_what_came_before_it_is_stored() {
    let cluster = Cluster::start(1).await;
    cluster.create_stream(counter_stream("C")).await;
    let violations = [
        (
            "GET / HTTP/1.1\r\n".to_owned(),
            "Unknown Protocol Operation",
        ),
        ("a".repeat(5000), "Maximum Control Line Exceeded"),
        (
            "HPUB a 65537 65537\r\n".to_owned(),
            "Maximum Header Size Exceeded",
        ),
        ("PUB a 1048577\r\n".to_owned(), "Maximum Payload Violation"),
        (
            "PUB a 1\r\nabc\r\n".to_owned(),
            "does not end where its size says",
        ),
        ("CONNECT {\r\n".to_owned(), "Parser Error: CONNECT"),
    ];
    for ((violation, complaint), count) in violations.into_iter().zip(1..) {
        let mut wire = cluster.wire(1).await;
        let mut ack = wire.ask("c.x", &[("Nats-Incr", "+1")], "").await;
        wire.send(violation).await;
        let line = wire.line().await.unwrap();
        assert!(line.starts_with("-ERR '"), "{line}");
        assert!(line.contains(complaint), "{line}");
        assert_eq!(wire.line().await, None);
        assert_eq!(ack.next().await.json()["val"], json!(count.to_string()));
    }

    // The largest payload is no violation.
    let mut wire = cluster.wire(1).await;
    let mut largest = wire.subscribe("a", "").await;
    wire.publish("a", "", &[], vec![7; 1 << 20]).await;
    assert_eq!(largest.next().await.body.len(), 1 << 20);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subscriber_that_does_not_read_is_dropped_and_holds_up_nobody() {
    let cluster = Cluster::start(1).await;
    let mut slow = BufReader::new(TcpStream::connect(cluster.nats_address(1)).await.unwrap());
    slow.write_all(b"CONNECT {\"verbose\":false}\r\nSUB a 1\r\nPING\r\n")
        .await
        .unwrap();
    let mut greeting = String::new();
    while !greeting.ends_with("PONG\r\n") {
        assert!(slow.read_line(&mut greeting).await.unwrap() > 0);
    }

    let mut wire = cluster.wire(1).await;
    let mut quick = wire.subscribe("a", "").await;
    for _ in 0..100 {
        wire.publish("a", "", &[], vec![b'.'; 1 << 20]).await;
        quick.next().await;
    }

    eventually("the slow subscriber is dropped", async || {
        cluster.log(1).contains("did not read").then_some(())
    })
    .await;
    let mut rest = Vec::new();
    let _ = slow.read_to_end(&mut rest).await;
    assert!(rest.len() < 64 << 20, "{}", rest.len());
}

/// The connection is to a follower, and stays while the leader changes under it.
#[tokio::test(flavor = "multi_thread")]
async fn pipelined_publishes_keep_their_order_and_count_once_across_a_failover() {
    const COUNT: u64 = 6000;
    let mut cluster = Cluster::start(3).await;
    let client = cluster.client();
    client.create_stream(counter_stream("C")).await.unwrap();
    let leader = cluster.leader("C").await;
    let mut wire = cluster.wire(cluster.others(leader)[0]).await;

    let mut inbox = wire.subscribe("ack.*", "").await;
    let mut answers = Vec::new();
    for amount in 1..=COUNT {
        wire.publish(
            "c.x",
            &format!("ack.{amount}"),
            &[("Nats-Incr", &format!("+{amount}"))],
            "",
        )
        .await;
        if amount == COUNT / 2 {
            answers.push(inbox.next().await);
            cluster.kill(leader);
        }
    }

    // On a slow machine the election can outlast the wait of some writes: those are refused, or go
    // unanswered.
    while answers.last().unwrap().subject != format!("ack.{COUNT}") {
        answers.push(inbox.next().await);
    }

    let stored = client.list_messages("C", "", 0, usize::MAX).await.unwrap();
    let amounts: Vec<u64> = stored
        .iter()
        .map(|message| message.header("Nats-Incr").unwrap().parse().unwrap())
        .collect();
    assert!(amounts.is_sorted_by(|earlier, later| earlier < later));
    assert!(amounts.last() > Some(&(COUNT / 2)));

    // Each answer is true: a refused amount is not stored, and any other is at its sequence.
    let stored_amounts: BTreeSet<_> = amounts.iter().collect();
    for answer in answers {
        let amount = answer.subject[4..].parse::<u64>().unwrap();
        let seq = answer.json()["seq"].as_u64().unwrap() as usize;
        if seq == 0 {
            assert!(!stored_amounts.contains(&amount), "{answer:?}");
        } else {
            assert_eq!(amounts[seq - 1], amount, "{answer:?}");
        }
    }

    let value = client.counters().load("c.x").await.unwrap();
    assert_eq!(value, amounts.iter().sum::<u64>().into());
}
