//! Pages against a plain map.

use tallystream_core::machine::{Rows, rows::KEYS_END};

use super::*;
use crate::storage::state::{backend::Prefix, pages::PagedRows};

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn key(random: &mut fastrand::Rng) -> Vec<u8> {
    (0..random.usize(1..4)).map(|_| random.u8(..7)).collect()
}

/// Mostly sets, or mostly deletes, so that pages both split and empty.
fn changes(random: &mut fastrand::Rng) -> BTreeMap<Vec<u8>, Option<Vec<u8>>> {
    let (count, sets) = (random.usize(1..300), random.u8(..=8));
    let change = |_| {
        let bytes = if random.u8(..30) == 0 {
            3000
        } else {
            random.usize(..90)
        };
        (
            key(random),
            (random.u8(..8) < sets).then(|| vec![random.u8(..); bytes]),
        )
    };
    (0..count).map(change).collect()
}

fn assert_same(stored: PagedRows<'_>, model: &Model, random: &mut fastrand::Rng) {
    for _ in 0..10 {
        let mut ends = [
            key(random),
            if random.bool() {
                key(random)
            } else {
                KEYS_END.to_vec()
            },
        ];
        ends.sort();
        let [start, end] = ends;
        assert_eq!(
            stored.get(&start).unwrap().as_deref(),
            model.get(&start).map(Vec::as_slice)
        );
        let read = |direction| {
            let rows = stored.range(&start, &end, direction).map(Result::unwrap);
            Vec::from_iter(rows.map(|(key, value)| (key.to_vec(), value.to_vec())))
        };
        let expected = model
            .range(start.clone()..end.clone())
            .map(|(key, value)| (key.clone(), value.clone()));
        assert_eq!(read(Direction::Forward), Vec::from_iter(expected.clone()));
        assert_eq!(read(Direction::Backward), Vec::from_iter(expected.rev()));
    }
}

#[test]
fn pages_hold_what_a_map_would_even_if_a_crash_leaves_splits_half_done() {
    let dir = TempDir::new().unwrap();
    let sled = Sled::open(dir.path(), None, Halt::default()).unwrap();
    let (mut half_done, mut random) = (0, fastrand::Rng::with_seed(1));
    for generation in 0..10 {
        let (stored, mut model) = (
            PagedRows {
                backend: &sled,
                prefix: Prefix::new(GROUP, generation),
            },
            Model::new(),
        );
        let page = |at: &[u8]| {
            sled.nearest(
                &stored.prefix.key(at),
                &stored.prefix.key(&KEYS_END),
                Direction::Forward,
            )
        };
        let pages = || {
            let all = std::iter::successors(page(&[]).unwrap(), |(top, _)| {
                page(&[top, &[0][..]].concat()).unwrap()
            });
            BTreeMap::from_iter(all)
        };
        for _ in 0..40 {
            let (changes, before) = (changes(&mut random), pages());
            let borrowed = Vec::from_iter(
                changes
                    .iter()
                    .map(|(key, value)| (&key[..], value.as_deref())),
            );
            stored.write(&borrowed).unwrap();

            // The writer stops after the lower parts of a split, and the log is replayed.
            let after = pages();
            let is_split = |top: &_| {
                after
                    .range::<tallystream_core::machine::rows::Key, _>(..top)
                    .next_back()
                    .is_some_and(|(lower, _)| !before.contains_key(lower))
            };
            if let Some((top, old)) = random.choice(Vec::from_iter(
                before.iter().filter(|(top, _)| is_split(*top)),
            )) {
                sled.set(&stored.prefix.key(top), Some(old)).unwrap();
                stored.write(&borrowed).unwrap();
                half_done += 1;
            }
            for (key, value) in changes {
                match value {
                    Some(value) => model.insert(key, value),
                    None => model.remove(&key),
                };
            }
            assert_same(stored, &model, &mut random);
        }
        assert!(stored.delete_some(&[], usize::MAX).unwrap());
        assert_same(stored, &Model::new(), &mut random);
    }
    assert!(half_done > 50, "{half_done}");
}
