//! TTLs of keys, markers, renewals and fences.

use tallystream_proto::v1::{BucketConfig, Discard, KeyOperation};

use super::{keys::bucket, *};
use crate::stream::bounds::MARKER_TTL;

/// The nanoseconds in a second.
const NANOS: i64 = 1_000_000_000;

#[test]
fn the_whole_key_expires_with_one_marker_and_leaves_no_row_behind() {
    let mut bench = bucket(BucketConfig {
        history: 5,
        ..BucketConfig::default()
    });
    let mut position = KeyWatchPosition::default();
    for write in [
        KeyWrite::put("k", "old"),
        KeyWrite::put("k", "new").ttl(5 * SECOND),
    ] {
        bench.must_write_key(write);
    }
    bench.must_write_key(KeyWrite::put("kept", "brief").ttl(SECOND));
    bench.must_write_key(KeyWrite::put("kept", "for good"));
    assert_eq!(bench.changes(&mut position).len(), 4);
    assert_eq!(
        bench.entry("k").expires_unix_nanos,
        bench.now + 5 * NANOS as u64
    );

    bench.wait(4 * SECOND);
    assert_eq!(bench.entry("k").value, "new");

    bench.wait(SECOND);
    assert_eq!(bench.changes(&mut position), ["EXPIRED k"]);
    assert_eq!(bench.scan("a.k", false).len(), 1);

    bench.wait(MARKER_TTL);
    assert!(bench.changes(&mut position).is_empty());
    assert_eq!(bench.entry("k").revision, 0);
    assert_eq!(bench.state().messages, 2);

    bench.must_write_key(KeyWrite::put("k", "again").ttl(SECOND));
    bench.must_run(purge("a.k", 0, 0));
    bench.wait(MARKER_TTL);
    let rows_with = |text: &[u8]| {
        let keys = bench.rows.by_key.keys();
        keys.filter(|key| key.ends_with(text)).count()
    };
    assert_eq!(rows_with(b"a.k"), 0);
    assert_eq!(rows_with(b"a.kept"), 1);
    assert_eq!(bench.wake_at, None);
}

#[test]
fn many_keys_expire_over_several_entries() {
    let mut bench = bucket(BucketConfig::default());
    bench.fill(20_000, |nth| {
        let put = KeyWrite::put(format!("k{nth}"), "v").ttl(SECOND);
        put.into_write("a").unwrap()
    });
    let entries = bench.entries.len();
    bench.wait(SECOND);
    assert!(bench.entries.len() > entries + 1);
    assert_eq!(bench.state().last_seq, 40_000);
    assert_eq!(bench.entry("k19999").operation(), KeyOperation::Expired);
}

#[test]
fn a_ttl_has_to_be_well_formed_and_within_that_of_the_bucket() {
    let mut bench = bucket(BucketConfig {
        ttl: 90 * NANOS,
        ..BucketConfig::default()
    });
    for (ttl, is_valid) in [
        ("90", true),
        ("1m30s", true),
        ("1.5s", true),
        ("0", true),
        ("91", false),
        ("never", false),
        ("-1s", false),
        ("", false),
    ] {
        let result = bench.write(with(plain("a.k", "v"), "Nats-TTL", ttl));
        assert_eq!(
            result.map(drop).map_err(|error| error.err_code),
            if is_valid { Ok(()) } else { Err(10165) },
            "{ttl}"
        );
    }

    let mut no_bucket = Bench::new(settings(false));
    let result = no_bucket.write(with(plain("a", ""), "Nats-TTL", "1"));
    assert_eq!(result.unwrap_err().err_code, 10166);
}

#[test]
fn renewals_keep_the_value_and_its_fence_until_somebody_else_has_the_key() {
    let mut bench = bucket(BucketConfig::default());
    let fence = bench.must_write_key(KeyWrite::put("lock", "me").if_absent().ttl(2 * SECOND));
    for _ in 0..3 {
        bench.wait(SECOND);
        let revision = bench.must_write_key(KeyWrite::renew("lock").if_fence(fence));
        let entry = bench.entry("lock");
        assert_eq!(entry.revision, revision);
        assert_eq!(entry.fence, fence);
        assert_eq!(entry.value, "me");
    }
    bench.wait(2 * SECOND);
    assert_eq!(
        reason(bench.write_key(KeyWrite::renew("lock"))),
        Reason::KeyNotFound
    );

    // A client's own `Tally-Fence` is ignored.
    let takeover = KeyWrite::put("lock", "you").if_absent();
    let forged = with(takeover.into_write("a").unwrap(), "Tally-Fence", "1");
    let revision = bench.must_write(forged).seq;
    assert_eq!(bench.entry("lock").fence, revision);
    assert!(revision > fence);

    for late in [
        KeyWrite::renew("lock"),
        KeyWrite::delete("lock"),
        KeyWrite::put("lock", "me"),
    ] {
        assert_eq!(
            reason(bench.write_key(late.if_fence(fence))),
            Reason::WrongFence
        );
    }
}

#[test]
fn a_bucket_that_asks_for_markers_reports_what_its_limits_remove() {
    let config = BucketConfig {
        history: 2,
        ttl: 10 * NANOS,
        marker_ttl: NANOS,
        ..BucketConfig::default()
    };
    let mut bench = bucket(config.clone());
    let mut position = KeyWatchPosition::default();
    for key in ["k", "k", "gone"] {
        bench.must_write_key(KeyWrite::put(key, "v"));
    }
    bench.must_write_key(KeyWrite::delete("gone"));
    bench.changes(&mut position);
    bench.wait(10 * SECOND);
    assert_eq!(bench.changes(&mut position), ["EXPIRED k"]);

    bench.wait(SECOND);
    assert_eq!(bench.state().messages, 0);

    let mut bench = bucket(BucketConfig {
        max_bytes: 300,
        discard: Discard::Old.into(),
        ..config
    });
    for key in ["x", "y", "z"] {
        bench.must_write_key(KeyWrite::put(key, vec![0; 100]));
    }
    assert_eq!(
        bench.changes(&mut Default::default()),
        ["PUT x", "PUT y", "PUT z", "EVICTED x"]
    );
    assert_eq!(bench.state().messages, 2);
    assert_eq!(bench.entry("y").revision, 2);
}

#[test]
fn a_marker_pushes_no_value_out_of_a_full_bucket() {
    let mut bench = bucket(BucketConfig {
        max_bytes: 220,
        ..BucketConfig::default()
    });
    assert_eq!(bench.info().config.unwrap().discard(), Discard::New);

    bench.must_write_key(KeyWrite::put("kept", vec![0; 100]));
    bench.must_write_key(KeyWrite::put("brief", "").ttl(SECOND));
    bench.wait(SECOND);
    assert_eq!(
        bench.changes(&mut Default::default()),
        ["PUT kept", "PUT brief", "EXPIRED brief"]
    );
    assert_eq!(bench.state().messages, 1);
    assert_eq!(bench.entry("kept").revision, 1);
}
