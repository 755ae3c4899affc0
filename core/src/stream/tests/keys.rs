//! What the model leaves out of buckets: how long removed revisions last, and a bucket that is
//! full.

use tallystream_proto::v1::BucketConfig;

use super::*;
use crate::stream::{
    bounds::{WATCH_GRACE, WATCH_GRACE_REVISIONS},
    kv::bucket,
};

/// A bench with the bucket `B`, whose keys lie under the prefix `a`.
pub fn bucket(config: BucketConfig) -> Bench {
    let place = tallystream_proto::v1::BucketRef {
        prefix: "a".into(),
        .."B".into()
    };
    let config = BucketConfig {
        bucket: Some(place),
        ..config
    };
    Bench::new(bucket::stream_config(config).unwrap())
}

/// The revisions that a watch has got, and whether it was told of a gap.
fn revisions((entries, has_gap): (Vec<KeyEntry>, bool)) -> (Vec<u64>, bool) {
    let revisions = entries.iter().map(|entry| entry.revision);
    (revisions.collect(), has_gap)
}

#[test]
fn a_replaced_revision_reaches_watches_for_a_while_and_is_then_gone_with_its_space() {
    let mut bench = bucket(BucketConfig::default());
    bench.must_write(plain("a.cold", "1"));
    bench.fill(50, |_| plain("a.hot", vec![7; 20_000]));
    assert_eq!(bench.state().messages, 2);
    assert_eq!(
        revisions(bench.watch("a.>", &mut Default::default())),
        ((1..=51).collect(), false)
    );

    bench.wait(WATCH_GRACE);
    let mut position = KeyWatchPosition::default();
    assert_eq!(
        revisions(bench.watch("a.>", &mut position)),
        (vec![1, 51], true)
    );
    assert!(
        bench.stored_bytes() < 22_000,
        "{} bytes",
        bench.stored_bytes()
    );

    bench.fill(2, |_| plain("a.hot", "small"));
    assert_eq!(
        revisions(bench.watch("a.>", &mut position)),
        (vec![52, 53], false)
    );
}

#[test]
fn a_busy_bucket_keeps_a_bounded_number_of_replaced_revisions() {
    let mut bench = bucket(BucketConfig::default());
    let writes = WATCH_GRACE_REVISIONS as usize + 20_000;
    bench.fill(writes, |_| plain("a.hot", "v"));
    let (seen, has_gap) = revisions(bench.watch("a.*", &mut Default::default()));
    assert!(has_gap);

    let surplus = seen.len() as u64 - WATCH_GRACE_REVISIONS;
    assert!(surplus < 3000, "{surplus}");
}

#[test]
fn a_full_bucket_refuses_new_data_but_not_what_replaces_old() {
    let mut bench = bucket(BucketConfig {
        history: 3,
        max_bytes: 400,
        ..BucketConfig::default()
    });
    bench.fill(3, |_| plain("a.k", vec![0; 100]));
    assert_eq!(
        reason(bench.write(plain("a.other", "v"))),
        Reason::StoreRefused
    );

    bench.must_write(plain("a.k", vec![1; 100]));
    bench.must_write(KeyWrite::purge("k").into_write("a").unwrap());
    bench.must_write(plain("a.other", "v"));
    assert_eq!(bench.state().messages, 2);
}
