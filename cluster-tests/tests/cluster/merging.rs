//! Unary writes of many connections share commands, and each caller still gets its own answer.

use futures_util::future::join_all;
use tallystream_proto::v1::{
    Error, IncrementRequest, Reason, counter_service_client::CounterServiceClient,
};

use crate::harness::{Cluster, counter_stream};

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
