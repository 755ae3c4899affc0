//! Commands and reads while the timers are behind.

use tallystream_proto::v1::{AckPolicy, BucketConfig, Discard, KeyOperation};

use super::{keys::bucket, *};

/// The nanoseconds in a second.
const NANOS: i64 = 1_000_000_000;
/// So many messages take the timers dozens of plans.
const MANY: usize = 20_000;

impl Bench {
    /// Lets time pass, and gives the timers only one plan.
    pub fn fall_behind(&mut self, duration: Duration) {
        self.now += duration.as_nanos() as u64;
        self.step(&mut []);
        assert!(self.is_behind());
    }

    pub fn is_behind(&self) -> bool {
        self.wake_at.is_some_and(|at| at.0 <= self.now)
    }

    /// Runs a command, which has to end in one plan and before the timers have caught up.
    pub fn run_at_once(&mut self, kind: Kind) -> Outcome {
        let mut tasks = [task(kind)];
        assert_eq!(self.step(&mut tasks), 1);
        assert!(self.is_behind());
        std::mem::take(&mut tasks[0].outcome)
    }

    pub fn write_at_once(&mut self, write: Write) -> Result<Ack, Error> {
        write_results(self.run_at_once(publish(vec![write]))).remove(0)
    }
}

fn key_write(write: KeyWrite) -> Write {
    write.into_write("a").unwrap()
}

/// Two buckets in which the keys `k00000` and so on have just expired, in one by their TTLs and in
/// the other by `max_age`. The key `live` has not.
fn buckets_that_are_behind() -> [Bench; 2] {
    [(0, Some(2 * SECOND)), (2 * NANOS, None)].map(|(bucket_ttl, key_ttl)| {
        let mut bench = bucket(BucketConfig {
            history: 3,
            ttl: bucket_ttl,
            marker_ttl: NANOS,
            ..BucketConfig::default()
        });
        bench.fill(MANY, |nth| {
            let put = KeyWrite::put(format!("k{nth:05}"), "old");
            key_write(match key_ttl {
                Some(ttl) => put.ttl(ttl),
                None => put,
            })
        });
        bench.wait(SECOND);
        bench.must_write_key(KeyWrite::put("live", "v"));
        bench.fall_behind(SECOND);
        bench
    })
}

#[test]
fn no_read_shows_a_key_that_has_expired() {
    for mut bench in buckets_that_are_behind() {
        assert_eq!(bench.entry("k19999").revision, 0);
        assert_eq!(bench.entry("live").value, "v");
        assert!(bench.scan("a.k19999", true).is_empty());
        assert!(bench.subjects(&["a.k19999"]).is_empty());

        let is_value = |message: &Message| !message.body.is_empty();
        let values = bench.scan(">", false).into_iter().filter(is_value);
        assert_eq!(values.count(), 1);

        let mut start = KeyWatchPosition {
            initial: true,
            latest_upto: u64::MAX,
            ..KeyWatchPosition::default()
        };
        let mut initial = bench.changes(&mut start);
        initial.retain(|change| change.starts_with("PUT"));
        assert_eq!(initial, ["PUT live"]);

        bench.run_at_once(create(ConsumerConfig {
            name: "c".into(),
            ack_policy: AckPolicy::None.into(),
            ..ConsumerConfig::default()
        }));
        let fetched = bench.run_at_once(fetch("c", 10));
        assert!(fetched.deliveries.is_empty() && fetched.has_more);
    }
}

#[test]
fn a_write_goes_ahead_of_the_timers_and_finds_its_key_expired() {
    for mut bench in buckets_that_are_behind() {
        let renewal = key_write(KeyWrite::renew("k19999"));
        assert_eq!(reason(bench.write_at_once(renewal)), Reason::KeyNotFound);

        let takeover = key_write(KeyWrite::put("k19998", "new").if_absent());
        bench.write_at_once(takeover).unwrap();
        let history = bench.scan("a.k19998", false);
        let operations: Vec<_> = history.iter().map(KeyOperation::of).collect();
        assert_eq!(operations, [KeyOperation::Expired, KeyOperation::Put]);

        // A purge is a job, which must not wait for the expiry of other keys either.
        let purge = key_write(KeyWrite::purge("live"));
        bench.write_at_once(purge).unwrap();
        assert_eq!(bench.entry("live").operation(), KeyOperation::Purge);

        let creation = key_write(KeyWrite::put("k19997", "new").if_absent());
        assert_eq!(bench.run_at_once(atomic("", vec![creation])).refusal, None);
    }
}

#[test]
fn a_read_waits_until_an_entry_has_passed_the_deadline_that_hides_its_key() {
    let mut bench = bucket(BucketConfig::default());
    bench.must_write_key(KeyWrite::put("k", "v").ttl(SECOND));
    bench.must_write_key(KeyWrite::put("live", "v"));
    bench.now += NANOS as u64;

    let mut read = query_of(query::Kind::Latest(peer::Latest {
        prefix: "a".into(),
        keys: vec!["k".into()],
    }));
    assert_eq!(bench.try_answer(&read).unwrap(), None);
    assert_eq!(bench.entry("live").value, "v");

    read.stale = true;
    let stale = bench.try_answer(&read).unwrap().unwrap();
    assert_eq!(stale.entries[0].revision, 0);
}

#[test]
fn a_counter_that_has_expired_begins_from_zero() {
    let mut bench = Bench::new(changed(settings(true), |config| config.max_age = NANOS));
    bench.fill(MANY, |nth| incr(&format!("c{nth}"), 5));
    bench.fall_behind(SECOND);
    assert_eq!(bench.write_at_once(incr("c19999", 1)).unwrap().val, "1");
}

#[test]
fn messages_that_have_expired_take_no_room_from_a_write() {
    let mut bench = Bench::new(changed(settings(false), |config| {
        config.max_age = NANOS;
        config.max_bytes = 40 * MANY as i64;
        config.set_discard(Discard::New);
    }));
    bench.fill(MANY, |_| plain("s", "123456789"));
    bench.fall_behind(SECOND);
    bench.write_at_once(plain("s", vec![0; 300_000])).unwrap();
}

#[test]
fn an_edit_waits_for_the_timers_only_if_it_changes_what_is_kept() {
    let with_age = |max_age| changed(settings(false), |config| config.max_age = max_age);
    let mut bench = Bench::new(with_age(NANOS));
    bench.fill(MANY, |_| plain("s", "old"));
    bench.fall_behind(SECOND);

    let described = changed(with_age(NANOS), |config| config.description = "new".into());
    let edit = bench.edit_command(described);
    bench.run_at_once(edit);

    let mut tasks = [task(bench.edit_command(with_age(100 * NANOS)))];
    while bench.step(&mut tasks) == 0 {}
    assert_eq!(bench.scan(">", false), []);
}
