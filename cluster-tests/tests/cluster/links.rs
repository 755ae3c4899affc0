//! Sources between clusters, while links and leaders fail.

use std::{
    io,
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
    time::timeout,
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

/// The stream `ALL`, which follows `C` behind each of `links`. An empty name means this cluster.
fn aggregate(links: &[&str]) -> StreamConfig {
    StreamConfig {
        sources: links.iter().map(|link| source(link)).collect(),
        ..counter_stream("ALL")
    }
}

/// Waits until the status of the first source of `ALL` meets a condition, and returns it.
async fn until_status(
    client: &Client,
    what: &str,
    is_met: impl Fn(&SourceInfo) -> bool,
) -> SourceInfo {
    eventually(what, async || {
        let info = client.stream_info("ALL").await.unwrap();
        info.sources.into_iter().next().filter(&is_met)
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
async fn two_regions_feed_a_third_while_links_are_cut_and_leaders_are_killed() {
    // Nine nodes under load leave no processor time for another test.
    let mut east = Cluster::start_alone(3).await;
    let mut west = Cluster::start(3).await;
    let mut hub = Cluster::start(3).await;
    let links = [
        hub.link_to("east", &east).await,
        hub.link_to("west", &west).await,
    ];
    for region in [&east, &west] {
        region.create_stream(counter_stream("C")).await;
    }

    hub.create_stream(aggregate(&["east", "west"])).await;

    let writers = [&east, &west].map(|region| Writers::start(&[region.client()], "c.hot"));
    let counters = hub.client().counters();
    let until_share_moves = async |label: &str| {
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

    let regions = [
        (&mut east, "east/C", &links[0], &writers[0]),
        (&mut west, "west/C", &links[1], &writers[1]),
    ];
    for (region, label, link, writers) in regions {
        // The region loses its leader.
        until_share_moves(label).await;
        region.kill(region.leader("C").await);
        writers.progress(200).await;
        until_share_moves(label).await;
        region.run_all().await;

        // The hub loses its leader while the link is cut, and again once it is back.
        link.iter().for_each(Proxy::cut);
        writers.progress(200).await;
        hub.kill(hub.leader("ALL").await);
        counters.add("all.hot", 1_000_000).await.unwrap();
        link.iter().for_each(Proxy::heal);
        until_share_moves(label).await;
        hub.kill(hub.leader("ALL").await);
        hub.run_all().await;
    }

    let [east_writers, west_writers] = writers;
    let east_total = east_writers.finish().await;
    let west_total = west_writers.finish().await;
    until_value(&counters, "all.hot", &east_total + &west_total + 2_000_000).await;

    let recount = counters.recount("all.hot").await.unwrap();
    assert!(recount.consistent, "{recount:?}");
    let sums = recount.sources.iter().map(|source| &source.sum);
    assert!(sums.eq([&east_total, &west_total]), "{recount:?}");
    assert_eq!(east_total + west_total + 2, recount.increments.into());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recreated_upstream_is_followed_from_its_beginning_and_the_status_says_what_is_wrong() {
    let region = Cluster::start(1).await;
    let hub = Cluster::start(1).await;
    let link = hub.link_to("r", &region).await;
    let at_region = region.client();
    let at_hub = hub.client();

    at_hub.create_stream(aggregate(&["r"])).await.unwrap();
    let missing = until_status(&at_hub, "the stream is missed", |status| {
        status.error.contains("no stream named")
    })
    .await;
    assert_eq!(missing.name, "r/C");
    assert_eq!(missing.last_contact_unix_nanos, 0);

    for count in [100, 5] {
        at_region.create_stream(counter_stream("C")).await.unwrap();
        crate::harness::for_each(count, async |_| at_region.counters().add("c.x", 1).await).await;
        until_value(&at_hub.counters(), "all.x", count).await;
        until_status(&at_hub, "all is well", |status| {
            status.error.is_empty() && status.seq == count && status.lag == 0
        })
        .await;
        at_region.delete_stream("C").await.unwrap();
    }

    let info = at_hub.stream_info("ALL").await.unwrap();
    assert_eq!(info.state.unwrap().messages, 105);

    at_region.create_stream(counter_stream("C")).await.unwrap();
    until_status(&at_hub, "the third is followed", |status| {
        status.error.is_empty() && status.seq == 0
    })
    .await;

    // The link falls silent, and is then replaced by one that works.
    link[0].cut();
    until_status(&at_hub, "the silence is noticed", |status| {
        !status.error.is_empty()
    })
    .await;
    at_region.counters().add("c.x", 7).await.unwrap();
    let direct = Link {
        name: "r".into(),
        addresses: vec![region.address(1)],
        ..Link::default()
    };
    at_hub.replace_link(direct).await.unwrap();
    until_value(&at_hub.counters(), "all.x", 7).await;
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
    let status = until_status(&client, "it is full", |status| {
        status.error.contains("is full")
    })
    .await;
    assert_eq!(status.lag, 2);

    client.update_stream(aggregate(&[""])).await.unwrap();
    until_value(&client.counters(), "all.c", 1).await;

    // An aggregate with no subjects of its own is still found by its counters.
    let config = StreamConfig {
        subjects: vec![],
        ..aggregate(&[""])
    };
    client.update_stream(config).await.unwrap();
    assert_eq!(client.counters().load_many([">"]).await.unwrap().len(), 6);

    let recount = client.counters().recount("all.c").await.unwrap();
    assert_eq!(recount.stream, "ALL");

    // Once a second aggregate holds the same counters, a read that names no stream is refused.
    let config = StreamConfig {
        name: "TWIN".into(),
        subjects: vec![],
        ..aggregate(&[""])
    };
    client.create_stream(config).await.unwrap();
    let error = client.counters().load("all.c").await.unwrap_err();
    assert_eq!(error.reason(), Reason::BadRequest);

    let error = client.counters().load_many([">"]).await.unwrap_err();
    assert_eq!(error.reason(), Reason::BadRequest);
}

#[tokio::test(flavor = "multi_thread")]
async fn links_are_checked_kept_and_not_deleted_from_under_a_stream() {
    let mut cluster = Cluster::start(1).await;
    let client = cluster.client();
    let address = cluster.address(1);
    let link = |name: &str, address: &str| Link {
        name: name.into(),
        addresses: vec![address.into()],
        ..Link::default()
    };

    let error = client.create_stream(aggregate(&["r"])).await.unwrap_err();
    assert_eq!(error.reason(), Reason::LinkNotFound);
    for bad in [
        link("a/b", &address),
        link("r", "no-port"),
        link("r", &format!("{address}/path")),
        Link {
            name: "r".into(),
            addresses: vec![],
            ..Link::default()
        },
    ] {
        let error = client.create_link(bad).await.unwrap_err();
        assert_eq!(error.reason(), Reason::BadRequest);
    }

    for _ in 0..2 {
        client.create_link(link("r", &address)).await.unwrap();
    }

    let error = client
        .create_link(link("r", &cluster.http_address(1)))
        .await
        .unwrap_err();
    assert_eq!(error.reason(), Reason::LinkExists);

    client.create_stream(aggregate(&["r"])).await.unwrap();
    cluster.kill_all();
    cluster.run_all().await;
    assert_eq!(client.list_links().await.unwrap()[0].streams, ["ALL"]);

    let error = client.delete_link("r").await.unwrap_err();
    assert_eq!(error.reason(), Reason::LinkInUse);
    client.delete_stream("ALL").await.unwrap();
    client.delete_link("r").await.unwrap();
    let error = client.delete_link("r").await.unwrap_err();
    assert_eq!(error.reason(), Reason::LinkNotFound);
}

/// Carries bytes between a follower and its upstream in turns: what the follower sends is passed on
/// only when the upstream has fallen silent. `largest_flight` records the most bytes that the
/// upstream has sent in one turn.
async fn relay_in_turns(
    mut follower: TcpStream,
    upstream_address: String,
    largest_flight: Arc<AtomicUsize>,
) -> io::Result<()> {
    let mut upstream = TcpStream::connect(upstream_address).await?;
    let mut buffer = vec![0; 1 << 16];
    loop {
        if let Ok(read) = timeout(Duration::from_millis(100), follower.read(&mut buffer)).await {
            let bytes = read?;
            if bytes == 0 {
                return Ok(());
            }
            upstream.write_all(&buffer[..bytes]).await?;
        }

        let mut flight = 0;
        while let Ok(Ok(bytes @ 1..)) =
            timeout(Duration::from_millis(700), upstream.read(&mut buffer)).await
        {
            follower.write_all(&buffer[..bytes]).await?;
            flight += bytes;
            largest_flight.fetch_max(flight, Relaxed);
        }
    }
}

/// This test counts round trips, and not time.
#[tokio::test(flavor = "multi_thread")]
async fn a_backlog_crosses_a_link_in_few_round_trips() {
    let region = Cluster::start(1).await;
    let hub = Cluster::start(1).await;
    region.create_stream(plain_stream("C")).await;
    publish_many(&region.client(), "c.x", 40_000, 500).await;

    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let upstream = region.address(1);
    let link = Link {
        name: "r".into(),
        addresses: vec![listener.local_addr().unwrap().to_string()],
        ..Link::default()
    };
    let largest_flight = Arc::new(AtomicUsize::new(0));
    let recorder = Arc::clone(&largest_flight);
    tokio::spawn(async move {
        while let Ok((follower, _)) = listener.accept().await {
            tokio::spawn(relay_in_turns(
                follower,
                upstream.clone(),
                Arc::clone(&recorder),
            ));
        }
    });

    hub.client().create_link(link).await.unwrap();
    let config = StreamConfig {
        allow_msg_counter: false,
        ..aggregate(&["r"])
    };
    hub.create_stream(config).await;
    until_status(&hub.client(), "the backlog has come", |status| {
        status.seq == 40_000
    })
    .await;
    assert!(
        largest_flight.load(Relaxed) > 4 << 20,
        "{largest_flight:?} bytes in one round trip"
    );
}
