//! Packs neighbouring rows into pages, each one value in sled, whose time and memory go by the
//! number of its values.
//!
//! A page's key is the highest row key that it stands for, and it stands for all keys above that of
//! the page before. Its value is rows in their order, each a key and a value behind their lengths.
//! A page is split by writing the lower parts first. Until the rest is written, or for good after a
//! crash, that still has their rows, which no longer count.

use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use tallystream_core::machine::{
    Damage, Direction, Key, Rows,
    encoding::{Pack, RowReader},
    rows::{Change, KEYS_END, Row, RowIter},
};

use super::backend::{Backend, Prefix};
use crate::storage::StorageError;

/// A larger row has a page to itself.
const PAGE_BYTES: usize = 1024;

type Borrowed<'a> = (&'a [u8], &'a [u8]);

/// The rows of one generation of one group.
#[derive(Clone, Copy)]
pub struct PagedRows<'a> {
    pub backend: &'a dyn Backend,
    pub prefix: Prefix,
}

fn rows_in(page: &[u8]) -> impl Iterator<Item = Result<Borrowed<'_>, Damage>> {
    let mut reader = RowReader(page);
    std::iter::from_fn(move || (!reader.is_empty()).then(|| Ok((reader.bytes()?, reader.bytes()?))))
}

fn size((key, value): &Borrowed<'_>) -> usize {
    key.len() + value.len() + 2
}

/// `changes` are in the order of their keys.
fn merged<'a>(rows: &[Borrowed<'a>], changes: &[Change<'a>]) -> Vec<Borrowed<'a>> {
    let (mut rows, mut all) = (
        rows.iter().peekable(),
        Vec::with_capacity(rows.len() + changes.len()),
    );
    for &(key, value) in changes {
        all.extend(std::iter::from_fn(|| rows.next_if(|row| row.0 < key)));
        rows.next_if(|row| row.0 == key);
        all.extend(value.map(|value| (key, value)));
    }
    all.extend(rows);
    all
}

/// Cuts rows into pages of about one size.
fn parts<'a, 'b>(mut rows: &'a [Borrowed<'b>]) -> Vec<&'a [Borrowed<'b>]> {
    let (total, mut parts): (usize, _) = (rows.iter().map(size).sum(), Vec::new());
    let share = total.div_ceil(total.div_ceil(PAGE_BYTES).max(1));
    while !rows.is_empty() {
        let (mut bytes, mut count) = (0, 0);
        while count < rows.len() && bytes < share && (count == 0 || size(&rows[count]) < PAGE_BYTES)
        {
            (bytes, count) = (bytes + size(&rows[count]), count + 1);
        }
        parts.push(&rows[..count]);
        rows = &rows[count..];
    }
    parts
}

impl PagedRows<'_> {
    /// The page that stands for `key`, if any does.
    fn page(&self, key: &[u8]) -> Result<Option<Row>, Damage> {
        self.backend.nearest(
            &self.prefix.key(key),
            &self.prefix.key(&KEYS_END),
            Direction::Forward,
        )
    }

    fn page_before(&self, key: &[u8]) -> Result<Option<Key>, Damage> {
        Ok(self
            .backend
            .nearest(
                &self.prefix.key(&[]),
                &self.prefix.key(key),
                Direction::Backward,
            )?
            .map(|page| page.0))
    }

    /// A search that runs beside a split could miss the new page, and then find the old one without
    /// its rows.
    fn steadily<T>(&self, search: impl Fn() -> T) -> T {
        loop {
            let (splits, found) = (self.backend.splits().load(SeqCst), search());
            if self.backend.splits().load(SeqCst) == splits {
                return found;
            }
        }
    }

    fn save(&self, key: &[u8], rows: &[Borrowed<'_>]) -> Result<(), StorageError> {
        let mut page = Vec::with_capacity(rows.iter().map(size).sum::<usize>() + 8);
        rows.iter()
            .for_each(|(key, value)| [key, value].into_iter().for_each(|part| page.bytes(part)));
        self.backend.set(&self.prefix.key(key), Some(&page))
    }

    /// Only the writer's thread may call it. `changes` are in the order of their keys, with none
    /// twice.
    pub fn write(&self, mut changes: &[Change<'_>]) -> Result<(), StorageError> {
        while let Some((first, _)) = changes.first() {
            let Some((top, page)) = self.page(first)? else {
                return parts(&merged(&[], changes))
                    .iter()
                    .try_for_each(|part| self.save(part[part.len() - 1].0, part));
            };
            let own;
            (own, changes) = changes.split_at(changes.partition_point(|change| *change.0 <= *top));
            self.rewrite(&top, &rows_in(&page).collect::<Result<Vec<_>, _>>()?, own)?;
        }
        Ok(())
    }

    fn rewrite(
        &self,
        top: &[u8],
        old: &[Borrowed<'_>],
        changes: &[Change<'_>],
    ) -> Result<(), StorageError> {
        let mut rows = merged(old, changes);
        if rows.len() > 1 && rows.iter().map(size).sum::<usize>() > PAGE_BYTES {
            let floor = self.page_before(top)?;
            rows.retain(|row| floor.as_ref().is_none_or(|floor| *row.0 > **floor));
        }
        let parts = parts(&rows);
        let Some((last, lower)) = parts.split_last() else {
            return self.remove(top);
        };
        lower
            .iter()
            .try_for_each(|part| self.save(part[part.len() - 1].0, part))?;
        if *last == old {
            return Ok(());
        }
        self.backend.splits().fetch_add(lower.len(), SeqCst);
        self.save(top, last)
    }

    /// The next page comes to stand for this one's keys, and must not have old rows under them.
    fn remove(&self, top: &[u8]) -> Result<(), StorageError> {
        if let Some((next, page)) = self.page(&[top, &[0]].concat())? {
            let rows = rows_in(&page).collect::<Result<Vec<_>, _>>()?;
            match rows.partition_point(|row| row.0 <= top) {
                0 => {}
                stale => self.save(&next, &rows[stale..])?,
            }
        }
        self.backend.set(&self.prefix.key(top), None)
    }

    /// Deletes up to `most` rows that begin with `prefix`, and says whether that was all of them.
    pub fn delete_some(&self, prefix: &[u8], most: usize) -> Result<bool, StorageError> {
        let keys = self
            .range(prefix, &KEYS_END, Direction::Forward)
            .map(|row| row.map(|row| row.0));
        let keys = keys
            .take_while(|key| key.as_ref().map_or(true, |key| key.starts_with(prefix)))
            .take(most);
        let keys = keys.collect::<Result<Vec<_>, _>>()?;
        self.write(&Vec::from_iter(keys.iter().map(|key| (&key[..], None))))?;
        Ok(keys.len() < most)
    }

    /// One page's rows from `at` on, in `direction`, and where the next page's begin.
    fn step(&self, at: &[u8], direction: Direction) -> Result<(Vec<Row>, Option<Key>), Damage> {
        let is_forward = direction == Direction::Forward;
        let (page, floor) = self.steadily(|| {
            (
                self.page(at),
                if is_forward {
                    Ok(None)
                } else {
                    self.page_before(at)
                },
            )
        });
        let ((top, page), floor, mut rows) = (page?.unzip(), floor?, Vec::new());
        let page = page.unwrap_or_default();
        for row in rows_in(&page) {
            let (key, value) = row?;
            if if is_forward {
                key >= at
            } else {
                key <= at && floor.as_ref().is_none_or(|floor| *key > **floor)
            } {
                rows.push((Key::from_slice(key), page.slice_ref(value)));
            }
        }
        if is_forward {
            rows.reverse();
            return Ok((rows, top.map(|top| top.into_iter().chain([0]).collect())));
        }
        Ok((rows, floor))
    }
}

impl Rows for PagedRows<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Damage> {
        let Some((_, page)) = self.steadily(|| self.page(key))? else {
            return Ok(None);
        };
        let found = rows_in(&page)
            .find(|row| row.as_ref().map_or(true, |row| row.0 >= key))
            .transpose()?;
        Ok(found
            .filter(|row| row.0 == key)
            .map(|row| page.slice_ref(row.1)))
    }

    fn range<'a>(&'a self, start: &[u8], end: &[u8], direction: Direction) -> RowIter<'a> {
        let (start, end) = (Key::from_slice(start), Key::from_slice(end));
        let (mut rows, mut at) = (
            Vec::<Row>::new(),
            Some(
                if direction == Direction::Forward {
                    &start
                } else {
                    &end
                }
                .clone(),
            ),
        );
        Box::new(std::iter::from_fn(move || {
            loop {
                match rows.pop() {
                    Some(row) if start <= row.0 && row.0 < end => return Some(Ok(row)),
                    Some(_) => {}
                    None => match self.step(
                        &at.take().filter(|at| start <= *at && *at <= end)?,
                        direction,
                    ) {
                        Ok(step) => (rows, at) = step,
                        Err(damage) => return Some(Err(damage)),
                    },
                }
            }
        }))
    }
}
