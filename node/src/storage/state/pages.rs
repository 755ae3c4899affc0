//! Packs neighbouring rows into pages. Each page is one value in sled, whose cost in time and
//! memory depends on the number of its values.
//!
//! A page's key, its *top*, is the highest row key that it stands for. It stands for all keys above
//! the top of the page before, which is its *floor*. Its value is its rows in order, each a key and
//! a value behind their lengths.
//!
//! A page is split by writing its lower parts first, as new pages. Until the old page is written
//! too, or for good after a crash, it still holds the rows of those parts. Such *stale* rows lie at
//! or below its floor, and do not count.

use std::{cmp::Ordering, sync::atomic::Ordering::SeqCst};

use bytes::Bytes;
use tallystream_core::machine::{
    Damage, Direction, Key, Rows,
    encoding::{Pack, RowReader},
    rows::{Change, KEYS_END, Row, RowIter},
};

use super::backend::{Backend, Prefix};
use crate::storage::StorageError;

/// The size above which a page is split. A larger row has a page to itself.
const PAGE_BYTES: usize = 1024;

/// The key and the value of a row.
type Borrowed<'a> = (&'a [u8], &'a [u8]);

/// The rows of one generation of one group.
#[derive(Clone, Copy)]
pub struct PagedRows<'a> {
    backend: &'a dyn Backend,
    prefix: Prefix,
}

/// Decodes the rows of a page, stale ones included.
fn rows_in(page: &[u8]) -> impl Iterator<Item = Result<Borrowed<'_>, Damage>> {
    let mut reader = RowReader(page);
    std::iter::from_fn(move || {
        if reader.is_empty() {
            return None;
        }
        Some(read_row(&mut reader))
    })
}

fn read_row<'a>(reader: &mut RowReader<'a>) -> Result<Borrowed<'a>, Damage> {
    let key = reader.bytes()?;
    let value = reader.bytes()?;
    Ok((key, value))
}

/// Roughly what a row takes in a page.
fn row_bytes((key, value): &Borrowed<'_>) -> usize {
    key.len() + value.len() + 2
}

fn total_bytes(rows: &[Borrowed<'_>]) -> usize {
    rows.iter().map(row_bytes).sum()
}

/// Whether `key` lies above a page's floor. The first page has no floor.
fn is_above(key: &[u8], floor: Option<&Key>) -> bool {
    floor.is_none_or(|floor| key > floor.as_slice())
}

/// `rows` with `changes` made to them. Both are in the order of their keys.
fn merged<'a>(rows: &[Borrowed<'a>], changes: &[Change<'a>]) -> Vec<Borrowed<'a>> {
    let mut merged = Vec::with_capacity(rows.len() + changes.len());
    let mut rows = rows.iter().copied().peekable();
    for &(key, value) in changes {
        while let Some(row) = rows.next_if(|(row_key, _)| *row_key < key) {
            merged.push(row);
        }

        // The change replaces or deletes the row that has its key.
        rows.next_if(|(row_key, _)| *row_key == key);
        if let Some(value) = value {
            merged.push((key, value));
        }
    }
    merged.extend(rows);
    merged
}

/// Cuts rows into pages of about equal size. None of them is empty.
fn cut_into_pages<'a, 'b>(mut rows: &'a [Borrowed<'b>]) -> Vec<&'a [Borrowed<'b>]> {
    let total = total_bytes(rows);
    let page_count = total.div_ceil(PAGE_BYTES).max(1);
    let target_bytes = total.div_ceil(page_count);

    let mut pages = Vec::new();
    while !rows.is_empty() {
        let mut bytes = 0;
        let mut count = 0;
        for row in rows {
            let needs_own_page = count > 0 && row_bytes(row) >= PAGE_BYTES;
            if bytes >= target_bytes || needs_own_page {
                break;
            }
            bytes += row_bytes(row);
            count += 1;
        }
        pages.push(&rows[..count]);
        rows = &rows[count..];
    }
    pages
}

impl<'a> PagedRows<'a> {
    pub fn new(backend: &'a dyn Backend, prefix: Prefix) -> Self {
        Self { backend, prefix }
    }

    /// The top and the contents of the page that stands for `key`, if any does.
    fn page(&self, key: &[u8]) -> Result<Option<Row>, Damage> {
        let start = self.prefix.key(key);
        let end = self.prefix.key(&KEYS_END);
        self.backend.nearest(&start, &end, Direction::Forward)
    }

    /// The highest top below `key`, which is the floor of the page that stands for `key`.
    fn floor(&self, key: &[u8]) -> Result<Option<Key>, Damage> {
        let start = self.prefix.key(&[]);
        let end = self.prefix.key(key);
        let page = self.backend.nearest(&start, &end, Direction::Backward)?;
        Ok(page.map(|(top, _)| top))
    }

    /// Repeats `search` until no page was split while it ran. A search that runs beside a split
    /// could miss the new page, and then find the old one without its rows.
    fn between_splits<T>(&self, search: impl Fn() -> T) -> T {
        loop {
            let splits_before = self.backend.splits().load(SeqCst);
            let found = search();
            if self.backend.splits().load(SeqCst) == splits_before {
                return found;
            }
        }
    }

    /// Stores `rows` as the page at `top`.
    fn save(&self, top: &[u8], rows: &[Borrowed<'_>]) -> Result<(), StorageError> {
        let mut page = Vec::with_capacity(total_bytes(rows) + 8);
        for (key, value) in rows {
            page.bytes(key);
            page.bytes(value);
        }
        self.backend.set(&self.prefix.key(top), Some(&page))
    }

    /// Stores new pages, each under the key of its last row.
    fn save_new(&self, pages: &[&[Borrowed<'_>]]) -> Result<(), StorageError> {
        for rows in pages {
            let (top, _) = rows[rows.len() - 1];
            self.save(top, rows)?;
        }
        Ok(())
    }

    /// Makes `changes`, which are in the order of their keys, with no key twice. Only the writer's
    /// thread may call this.
    pub fn write(&self, mut changes: &[Change<'_>]) -> Result<(), StorageError> {
        while let Some((first_key, _)) = changes.first() {
            let Some((top, page)) = self.page(first_key)? else {
                // The remaining changes lie beyond the last page.
                let rows = merged(&[], changes);
                return self.save_new(&cut_into_pages(&rows));
            };

            let count = changes.partition_point(|(key, _)| *key <= top.as_slice());
            let (in_page, later) = changes.split_at(count);
            let old_rows = rows_in(&page).collect::<Result<Vec<_>, _>>()?;
            self.rewrite(&top, &old_rows, in_page)?;
            changes = later;
        }
        Ok(())
    }

    /// Makes `changes` to the page at `top`, which may split it or remove it.
    fn rewrite(
        &self,
        top: &[u8],
        old_rows: &[Borrowed<'_>],
        changes: &[Change<'_>],
    ) -> Result<(), StorageError> {
        let mut rows = merged(old_rows, changes);
        // A split must not make new pages of stale rows.
        if rows.len() > 1 && total_bytes(&rows) > PAGE_BYTES {
            let floor = self.floor(top)?;
            rows.retain(|(key, _)| is_above(key, floor.as_ref()));
        }

        let pages = cut_into_pages(&rows);
        let Some((last, lower)) = pages.split_last() else {
            return self.remove(top);
        };
        self.save_new(lower)?;
        if *last == old_rows {
            return Ok(());
        }
        self.backend.splits().fetch_add(lower.len(), SeqCst);
        self.save(top, last)
    }

    /// Removes the page at `top`. The next page comes to stand for its keys, and so first has to
    /// lose its stale rows.
    fn remove(&self, top: &[u8]) -> Result<(), StorageError> {
        let after_top = [top, &[0]].concat();
        if let Some((next_top, next_page)) = self.page(&after_top)? {
            let rows = rows_in(&next_page).collect::<Result<Vec<_>, _>>()?;
            let stale_count = rows.partition_point(|(key, _)| *key <= top);
            if stale_count > 0 {
                self.save(&next_top, &rows[stale_count..])?;
            }
        }
        self.backend.set(&self.prefix.key(top), None)
    }

    /// Deletes up to `rows_max` rows that begin with `prefix`, and says whether that was all of
    /// them.
    pub fn delete_some(&self, prefix: &[u8], rows_max: usize) -> Result<bool, StorageError> {
        let rows = self.range(prefix, &KEYS_END, Direction::Forward);
        let mut keys = Vec::new();
        for row in rows.take(rows_max) {
            let (key, _) = row?;
            if !key.starts_with(prefix) {
                break;
            }
            keys.push(key);
        }

        let deletions: Vec<Change<'_>> = keys.iter().map(|key| (&key[..], None)).collect();
        self.write(&deletions)?;
        Ok(keys.len() < rows_max)
    }

    /// Reads the rows from `from` upward in the page that stands for `from`.
    fn read_forward(&self, from: &[u8]) -> Result<Stretch, Damage> {
        let Some((mut top, page)) = self.between_splits(|| self.page(from))? else {
            return Ok(Stretch::default());
        };

        let mut rows = select_rows(&page, |key| key >= from)?;
        rows.reverse();
        // The lowest key after the top has a zero byte appended.
        top.push(0);
        Ok(Stretch {
            rows,
            continues_at: Some(top),
        })
    }

    /// Reads the rows from `from` downward in the page that stands for `from`.
    fn read_backward(&self, from: &[u8]) -> Result<Stretch, Damage> {
        let (page, floor) = self.between_splits(|| (self.page(from), self.floor(from)));
        let page = page?.map(|(_, page)| page).unwrap_or_default();
        let floor = floor?;

        let rows = select_rows(&page, |key| key <= from && is_above(key, floor.as_ref()))?;
        Ok(Stretch {
            rows,
            continues_at: floor,
        })
    }
}

/// The part of a range that lies in one page.
#[derive(Default)]
struct Stretch {
    /// The rows, with the one that comes next at the end.
    rows: Vec<Row>,
    /// The key from which to read the next page, if there may be one.
    continues_at: Option<Key>,
}

/// The rows of `page` whose keys are wanted. Their values share the page's memory.
fn select_rows(page: &Bytes, is_wanted: impl Fn(&[u8]) -> bool) -> Result<Vec<Row>, Damage> {
    let mut rows = Vec::new();
    for row in rows_in(page) {
        let (key, value) = row?;
        if is_wanted(key) {
            rows.push((Key::from_slice(key), page.slice_ref(value)));
        }
    }
    Ok(rows)
}

impl Rows for PagedRows<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Damage> {
        let Some((_, page)) = self.between_splits(|| self.page(key))? else {
            return Ok(None);
        };
        for row in rows_in(&page) {
            let (row_key, value) = row?;
            match row_key.cmp(key) {
                Ordering::Less => {}
                Ordering::Equal => return Ok(Some(page.slice_ref(value))),
                Ordering::Greater => break,
            }
        }
        Ok(None)
    }

    fn range<'a>(&'a self, start: &[u8], end: &[u8], direction: Direction) -> RowIter<'a> {
        let first_key = match direction {
            Direction::Forward => start,
            Direction::Backward => end,
        };
        let stretch = Stretch {
            rows: Vec::new(),
            continues_at: Some(Key::from_slice(first_key)),
        };
        Box::new(RangeReader {
            pages: *self,
            start: Key::from_slice(start),
            end: Key::from_slice(end),
            direction,
            stretch,
        })
    }
}

/// Goes through the rows from `start` up to `end`, and reads one page at a time.
struct RangeReader<'a> {
    pages: PagedRows<'a>,
    start: Key,
    end: Key,
    direction: Direction,
    stretch: Stretch,
}

impl Iterator for RangeReader<'_> {
    type Item = Result<Row, Damage>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            while let Some((key, value)) = self.stretch.rows.pop() {
                if self.start <= key && key < self.end {
                    return Some(Ok((key, value)));
                }
            }

            let from = self.stretch.continues_at.take()?;
            if from < self.start || from > self.end {
                return None;
            }
            let read = match self.direction {
                Direction::Forward => self.pages.read_forward(&from),
                Direction::Backward => self.pages.read_backward(&from),
            };
            match read {
                Ok(stretch) => self.stretch = stretch,
                Err(damage) => return Some(Err(damage)),
            }
        }
    }
}
