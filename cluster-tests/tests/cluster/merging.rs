//! Unary writes of many connections share commands, and each caller still gets its own answer.

use std::time::Duration;

use futures_util::future::join_all;
use tallystream_client::{Storage, kv::BucketConfig};
use tallystream_proto::{
    LEADER_WAIT_KEY,
    v1::{
        DeleteKeyRequest, Error, IncrementRequest, PutKeyRequest, Reason,
        counter_service_client::CounterServiceClient,
        key_value_service_client::KeyValueServiceClient,
    },
};
use tonic::Request;

use crate::harness::{Cluster, PATIENCE, counter_stream, wait_until};

#[tokio::test(flavor = "multi_thread")]
async fn each_of_many_unary_writes_gets_its_own_result() {
    let cluster = Cluster::start(3).await;
    cluster.create_stream(counter_stream("C")).await;
    let channels = Vec::from_iter((0..12).map(|nth| cluster.channel(nth % 3 + 1)));
    let is_malformed = |nth: usize| nth.is_multiple_of(7);

    let increment = async |nth: usize| {
        let request = IncrementRequest {
            subject: format!("c.{nth}"),
            amount: if is_malformed(nth) {
                "many".to_owned()
            } else {
                nth.to_string()
            },
            ..IncrementRequest::default()
        };
        let mut client = CounterServiceClient::new(channels[nth % channels.len()].clone());
        match client.increment(request).await {
            Ok(response) => Ok(response.into_inner().ack.unwrap()),
            Err(status) => Err(Error::from_status(&status).unwrap().reason()),
        }
    };
    let results = join_all((0..600).map(increment)).await;

    let mut seqs = Vec::new();
    for (nth, result) in results.into_iter().enumerate() {
        if is_malformed(nth) {
            assert_eq!(result, Err(Reason::IncrementInvalid));
            continue;
        }
        let ack = result.unwrap();
        assert_eq!(ack.stream, "C");
        assert_eq!(ack.val, nth.to_string());
        seqs.push(ack.seq);
    }
    seqs.sort_unstable();
    assert_eq!(seqs, Vec::from_iter(1..=seqs.len() as u64));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_purge_frees_full_storage_although_it_shares_a_command_with_puts() {
    let cluster = Cluster::start_with(1, &["--memory-storage", "2MiB"]).await;
    let config = BucketConfig {
        storage: Storage::Memory.into(),
        ..BucketConfig::named("B")
    };
    let bucket_ref = config.bucket.clone();
    let bucket = cluster.client().create_bucket(config).await.unwrap();

    let channel = cluster.channel(1);
    let put_and_purge = async |nth: usize| {
        let put = PutKeyRequest {
            bucket: bucket_ref.clone(),
            key: format!("put.{nth}"),
            value: "value".into(),
            ..PutKeyRequest::default()
        };
        let purge = DeleteKeyRequest {
            bucket: bucket_ref.clone(),
            key: format!("purged.{nth}"),
            purge: true,
            ..DeleteKeyRequest::default()
        };
        let mut putter = KeyValueServiceClient::new(channel.clone());
        let mut purger = putter.clone();
        tokio::join!(putter.put_key(put), purger.delete_key(purge))
    };

    // Each round adds to the bucket, until one in which every put is refused.
    let mut large_keys = (0..).map(|nth| format!("large.{nth}"));
    wait_until("the memory is full", async || {
        let _ = bucket
            .put(&large_keys.next().unwrap(), vec![1; 300_000])
            .await;

        let mut are_all_refused = true;
        for (put, purge) in join_all((0..100).map(put_and_purge)).await {
            purge.unwrap();
            let refusal = put.err().and_then(|status| Error::from_status(&status));
            are_all_refused &= refusal.is_some_and(|error| error.reason() == Reason::MemoryFull);
        }
        are_all_refused
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_whose_caller_gave_up_without_a_leader_does_not_land_with_its_neighbours() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_stream(counter_stream("C")).await;
    let survivor = cluster.others(cluster.leader("C").await)[0];
    cluster.caught_up(survivor, "C").await;
    for id in cluster.others(survivor) {
        cluster.kill(id);
        cluster.until_missed(survivor, id).await;
    }

    let channel = cluster.channel(survivor);
    let increment = |subject: &str, timeout: Duration| {
        let mut request = Request::new(IncrementRequest {
            subject: subject.to_owned(),
            amount: "1".to_owned(),
            ..IncrementRequest::default()
        });
        request.set_timeout(timeout);
        let leader_wait = PATIENCE.as_millis().to_string().parse().unwrap();
        request.metadata_mut().insert(LEADER_WAIT_KEY, leader_wait);

        let mut client = CounterServiceClient::new(channel.clone());
        tokio::spawn(async move { client.increment(request).await })
    };
    let pair = |_| {
        let hasty = increment("c.hasty", Duration::from_millis(200));
        (hasty, increment("c.patient", PATIENCE))
    };
    let (hasty, patient): (Vec<_>, Vec<_>) = (0..50).map(pair).unzip();

    for call in hasty {
        call.await.unwrap().unwrap_err();
    }
    cluster.run_all().await;
    for call in patient {
        call.await.unwrap().unwrap();
    }
    assert_eq!(cluster.message_count("C").await, 50);
}
