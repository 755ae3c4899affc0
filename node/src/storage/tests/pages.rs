//! Compares the pages with a plain map, under random changes and crashes in the middle of splits.

use bytes::Bytes;
use tallystream_core::machine::{Key, Rows, rows::KEYS_END};

use super::*;

/// The rows that the pages should hold.
type Model = BTreeMap<Vec<u8>, Vec<u8>>;

/// Stored pages by their tops.
type Pages = BTreeMap<Key, Bytes>;

/// One of a few hundred keys, so that changes often hit the same rows.
fn key(random: &mut fastrand::Rng) -> Vec<u8> {
    (0..random.usize(1..4)).map(|_| random.u8(..7)).collect()
}

/// Random changes. Some sets of them mostly write and some mostly delete, so that pages both split
/// and empty.
fn changes(random: &mut fastrand::Rng) -> BTreeMap<Vec<u8>, Option<Vec<u8>>> {
    let count = random.usize(1..300);
    let writes_in_eight = random.u8(..=8);

    let mut changes = BTreeMap::new();
    for _ in 0..count {
        let is_large = random.u8(..30) == 0;
        let bytes = if is_large { 3000 } else { random.usize(..90) };
        let key = key(random);
        let is_write = random.u8(..8) < writes_in_eight;
        changes.insert(key, is_write.then(|| vec![random.u8(..); bytes]));
    }
    changes
}

/// Compares some random keys and ranges, in both directions.
fn assert_same(stored: PagedRows<'_>, model: &Model, random: &mut fastrand::Rng) {
    for _ in 0..10 {
        let mut start = key(random);
        let mut end = KEYS_END.to_vec();
        if random.bool() {
            end = key(random);
        }
        if start > end {
            std::mem::swap(&mut start, &mut end);
        }

        let found = stored.get(&start).unwrap();
        assert_eq!(found.as_deref(), model.get(&start).map(Vec::as_slice));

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

fn stored_pages(sled: &Sled, prefix: Prefix) -> Pages {
    let mut pages = Pages::new();
    let mut start = prefix.key(&[]);
    let end = prefix.key(&KEYS_END);
    while let Some((top, page)) = sled.nearest(&start, &end, Direction::Forward).unwrap() {
        start = prefix.key(&top);
        start.push(0);
        pages.insert(top, page);
    }
    pages
}

/// The pages of `before` that have been split: in `after`, a new page lies just below each of them.
fn split_pages<'a>(before: &'a Pages, after: &Pages) -> Vec<(&'a Key, &'a Bytes)> {
    let mut split = Vec::new();
    for (top, page) in before {
        if let Some((lower, _)) = after.range::<Key, _>(..top).next_back()
            && !before.contains_key(lower)
        {
            split.push((top, page));
        }
    }
    split
}

#[test]
fn pages_hold_what_a_map_would_even_if_a_crash_leaves_splits_half_done() {
    let dir = TempDir::new().unwrap();
    let sled = Sled::open(dir.path(), None, Halt::default()).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut half_done = 0;
    for generation in 0..10 {
        let prefix = Prefix::new(GROUP, generation);
        let stored = PagedRows::new(&sled, prefix);
        let mut model = Model::new();
        for _ in 0..40 {
            let changes = changes(&mut random);
            let borrowed: Vec<_> = changes
                .iter()
                .map(|(key, value)| (&key[..], value.as_deref()))
                .collect();
            let before = stored_pages(&sled, prefix);
            stored.write(&borrowed).unwrap();
            let after = stored_pages(&sled, prefix);

            // Putting an old page back is as if the writer had stopped after the lower parts of a
            // split. Then the log is replayed.
            if let Some((top, old_page)) = random.choice(split_pages(&before, &after)) {
                sled.set(&prefix.key(top), Some(old_page)).unwrap();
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
