//! Sources between clusters, while links and leaders fail.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use tallystream_client::{
    Client, Link, Reason, SourceInfo, StreamConfig, StreamSource, SubjectTransform,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use crate::harness::{
    Cluster, Proxy, Writers, counter_stream, eventually, plain_stream, publish_many, until_value,
};

/// The stream `C` behind `link`, with its counters under `all`.
fn source(link: &str) -> StreamSource {
    let subject_transforms = vec![SubjectTransform {
        src: "c.>".into(),
        dest: "all.>".into(),
    }];
    StreamSource {
        name: "C".into(),
        link: link.into(),
        subject_transforms,
        ..StreamSource::default()
    }
}

fn aggregate(links: &[&str]) -> StreamConfig {
    StreamConfig {
        sources: links.iter().map(|link| source(link)).collect(),
        ..counter_stream("ALL")
    }
}

async fn until_status(
    client: &Client,
    what: &str,
    is_met: impl Fn(&SourceInfo) -> bool,
) -> SourceInfo {
    eventually(what, async || {
        client
            .stream_info("ALL")
            .await
            .unwrap()
            .sources
            .into_iter()
            .next()
            .filter(&is_met)
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
async fn two_regions_feed_a_third_while_links_are_cut_and_leaders_are_killed() {
    // Nine nodes under load leave no processor time for another test.
    let mut east = Cluster::start_alone(3).await;
    let (mut west, mut hub) = (Cluster::start(3).await, Cluster::start(3).await);
    let links = [
        hub.link_to("east", &east).await,
        hub.link_to("west", &west).await,
    ];
    for region in [&east, &west] {
        region
            .client()
            .create_stream(counter_stream("C"))
            .await
            .unwrap();
    }
    hub.client()
        .create_stream(aggregate(&["east", "west"]))
        .await
        .unwrap();
    let writers = [&east, &west].map(|region| Writers::start(&[region.client()], "c.hot"));
    let counters = hub.client().counters();
    let flows = async |label: &str| {
        let share = async || {
            counters
                .get_entry("all.hot")
                .await
                .ok()?
                .sources
                .remove(label)
        };
        let before = share().await;
        eventually("a source's share moves", async || {
            (share().await != before).then_some(())
        })
        .await;
    };
    for ((region, label), (link, writers)) in [(&mut east, "east/C"), (&mut west, "west/C")]
        .into_iter()
        .zip(links.iter().zip(&writers))
    {
        flows(label).await;
        region.kill(region.leader("C").await);
        writers.progress(200).await;
        flows(label).await;
        region.run_all().await;

        link.iter().for_each(Proxy::cut);
        writers.progress(200).await;
        hub.kill(hub.leader("ALL").await);
        counters.add("all.hot", 1_000_000).await.unwrap();
        link.iter().for_each(Proxy::heal);
        flows(label).await;
        hub.kill(hub.leader("ALL").await);
        hub.run_all().await;
    }
    let [first, second] = writers;
    let (first, second) = (first.finish().await, second.finish().await);
    until_value(&counters, "all.hot", &first + &second + 2_000_000).await;
    let recount = counters.recount("all.hot").await.unwrap();
    assert!(
        recount.consistent
            && recount
                .sources
                .iter()
                .map(|source| &source.sum)
                .eq([&first, &second]),
        "{recount:?}"
    );
    assert_eq!(first + second + 2, recount.increments.into());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recreated_upstream_is_followed_from_its_beginning_and_the_status_says_what_is_wrong() {
    let (region, hub) = (Cluster::start(1).await, Cluster::start(1).await);
    let (link, there, here) = (
        hub.link_to("r", &region).await,
        region.client(),
        hub.client(),
    );
    here.create_stream(aggregate(&["r"])).await.unwrap();
    let missing = until_status(&here, "the stream is missed", |status| {
        status.error.contains("no stream named")
    })
    .await;
    assert_eq!(
        (missing.name.as_str(), missing.last_contact_unix_nanos),
        ("r/C", 0)
    );
    for count in [100, 5] {
        there.create_stream(counter_stream("C")).await.unwrap();
        crate::harness::for_each(count, async |_| there.counters().add("c.x", 1).await).await;
        until_value(&here.counters(), "all.x", count).await;
        until_status(&here, "all is well", |status| {
            status.error.is_empty() && (status.seq, status.lag) == (count, 0)
        })
        .await;
        there.delete_stream("C").await.unwrap();
    }
    assert_eq!(
        here.stream_info("ALL")
            .await
            .unwrap()
            .state
            .unwrap()
            .messages,
        105
    );

    there.create_stream(counter_stream("C")).await.unwrap();
    until_status(&here, "the third is followed", |status| {
        status.error.is_empty() && status.seq == 0
    })
    .await;
    link[0].cut();
    until_status(&here, "the silence is noticed", |status| {
        !status.error.is_empty()
    })
    .await;
    there.counters().add("c.x", 7).await.unwrap();
    here.replace_link(Link {
        name: "r".into(),
        addresses: vec![region.address(1)],
        ..Link::default()
    })
    .await
    .unwrap();
    until_value(&here.counters(), "all.x", 7).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_source_that_is_held_up_shows_its_lag() {
    let cluster = Cluster::start(1).await;
    let client = cluster.client();
    client.create_stream(counter_stream("C")).await.unwrap();
    for name in ["c.a", "c.b", "c.c"] {
        client.counters().add(name, 1).await.unwrap();
    }
    client
        .create_stream(StreamConfig {
            max_msgs: 1,
            ..aggregate(&[""])
        })
        .await
        .unwrap();
    assert_eq!(
        until_status(&client, "it is full", |status| status
            .error
            .contains("is full"))
        .await
        .lag,
        2
    );
    client.update_stream(aggregate(&[""])).await.unwrap();
    until_value(&client.counters(), "all.c", 1).await;

    // With no subjects of its own it is still found, and a second holder of its counters is not mistaken for it.
    client
        .update_stream(StreamConfig {
            subjects: vec![],
            ..aggregate(&[""])
        })
        .await
        .unwrap();
    assert_eq!(client.counters().load_many([">"]).await.unwrap().len(), 6);
    assert_eq!(
        client.counters().recount("all.c").await.unwrap().stream,
        "ALL"
    );
    client
        .create_stream(StreamConfig {
            name: "TWIN".into(),
            subjects: vec![],
            ..aggregate(&[""])
        })
        .await
        .unwrap();
    assert_eq!(
        client.counters().load("all.c").await.unwrap_err().reason(),
        Reason::BadRequest
    );
    assert_eq!(
        client
            .counters()
            .load_many([">"])
            .await
            .unwrap_err()
            .reason(),
        Reason::BadRequest
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn links_are_checked_kept_and_not_deleted_from_under_a_stream() {
    let mut cluster = Cluster::start(1).await;
    let (client, own) = (cluster.client(), cluster.address(1));
    let link = |name: &str, address: &str| Link {
        name: name.into(),
        addresses: vec![address.into()],
        ..Link::default()
    };
    assert_eq!(
        client
            .create_stream(aggregate(&["r"]))
            .await
            .unwrap_err()
            .reason(),
        Reason::LinkNotFound
    );
    for bad in [
        link("a/b", &own),
        link("r", "no-port"),
        link("r", &format!("{own}/path")),
        Link {
            name: "r".into(),
            addresses: vec![],
            ..Link::default()
        },
    ] {
        assert_eq!(
            client.create_link(bad).await.unwrap_err().reason(),
            Reason::BadRequest
        );
    }
    for _ in 0..2 {
        client.create_link(link("r", &own)).await.unwrap();
    }
    assert_eq!(
        client
            .create_link(link("r", &cluster.http_address(1)))
            .await
            .unwrap_err()
            .reason(),
        Reason::LinkExists
    );
    client.create_stream(aggregate(&["r"])).await.unwrap();
    cluster.kill_all();
    cluster.run_all().await;
    assert_eq!(client.list_links().await.unwrap()[0].streams, ["ALL"]);
    assert_eq!(
        client.delete_link("r").await.unwrap_err().reason(),
        Reason::LinkInUse
    );
    client.delete_stream("ALL").await.unwrap();
    client.delete_link("r").await.unwrap();
    assert_eq!(
        client.delete_link("r").await.unwrap_err().reason(),
        Reason::LinkNotFound
    );
}

/// Counts round trips, not time: the follower's words reach the upstream only when that has fallen silent.
#[tokio::test(flavor = "multi_thread")]
async fn a_backlog_crosses_a_link_in_few_round_trips() {
    let (region, hub) = (Cluster::start(1).await, Cluster::start(1).await);
    region
        .client()
        .create_stream(plain_stream("C"))
        .await
        .unwrap();
    publish_many(&region.client(), "c.x", 40_000, 500).await;
    let (listener, upstream) = (
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
        region.address(1),
    );
    let link = Link {
        name: "r".into(),
        addresses: vec![listener.local_addr().unwrap().to_string()],
        ..Link::default()
    };
    let largest_flight = Arc::new(AtomicUsize::new(0));
    let largest = Arc::clone(&largest_flight);
    let relay = move |mut follower: TcpStream| {
        let (upstream, largest) = (upstream.clone(), Arc::clone(&largest));
        async move {
            let (mut upstream, mut buffer) =
                (TcpStream::connect(upstream).await?, vec![0; 1 << 16]);
            while let read @ 1.. =
                tokio::time::timeout(Duration::from_millis(100), follower.read(&mut buffer))
                    .await
                    .unwrap_or(Ok(usize::MAX))?
            {
                upstream
                    .write_all(buffer.get(..read).unwrap_or_default())
                    .await?;
                let mut flight = 0;
                while let Ok(Ok(read @ 1..)) =
                    tokio::time::timeout(Duration::from_millis(700), upstream.read(&mut buffer))
                        .await
                {
                    follower.write_all(&buffer[..read]).await?;
                    flight += read;
                    largest.fetch_max(flight, Relaxed);
                }
            }
            std::io::Result::Ok(())
        }
    };
    tokio::spawn(async move {
        while let Ok((follower, _)) = listener.accept().await {
            tokio::spawn(relay(follower));
        }
    });
    hub.client().create_link(link).await.unwrap();
    hub.client()
        .create_stream(StreamConfig {
            allow_msg_counter: false,
            ..aggregate(&["r"])
        })
        .await
        .unwrap();
    until_status(&hub.client(), "the backlog has come", |status| {
        status.seq == 40_000
    })
    .await;
    assert!(
        largest_flight.load(Relaxed) > 4 << 20,
        "{largest_flight:?} bytes in one round trip"
    );
}
