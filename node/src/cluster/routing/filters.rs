//! Values under filters, to be found by the subjects that those cover.

use std::collections::HashMap;

use tallystream_proto::subject;

/// Each filter is kept under what comes before its first wildcard, so a lookup costs a probe for
/// each token.
pub struct FilterMap<T>(HashMap<String, Vec<(String, T)>, foldhash::fast::RandomState>);

impl<T> Default for FilterMap<T> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<T> FilterMap<T> {
    pub fn with_capacity(filters: usize) -> Self {
        Self(HashMap::with_capacity_and_hasher(
            filters,
            Default::default(),
        ))
    }

    pub fn insert(&mut self, filter: &str, value: T) {
        self.0
            .entry(subject::literal_prefix(filter).to_owned())
            .or_insert_with(|| Vec::with_capacity(1))
            .push((filter.to_owned(), value));
    }

    /// Removes the first value under `filter` that `is_meant`.
    pub fn remove(&mut self, filter: &str, is_meant: impl Fn(&T) -> bool) -> Option<T> {
        let prefix = subject::literal_prefix(filter);
        let entries = self.0.get_mut(prefix)?;
        let (_, value) = entries.swap_remove(
            entries
                .iter()
                .position(|(own, value)| is_meant(value) && own == filter)?,
        );
        if entries.is_empty() {
            self.0.remove(prefix);
        }
        Some(value)
    }

    pub fn retain(&mut self, is_kept: impl Fn(&T) -> bool) {
        self.0.retain(|_, entries| {
            entries.retain(|(_, value)| is_kept(value));
            !entries.is_empty()
        });
    }

    pub fn iter(&self) -> impl Iterator<Item = &(String, T)> {
        self.0.values().flatten()
    }

    /// The values under this very filter.
    pub fn under(&self, filter: &str) -> impl Iterator<Item = &T> {
        let entries = self
            .0
            .get(subject::literal_prefix(filter))
            .into_iter()
            .flatten();
        entries
            .filter(move |(own, _)| own == filter)
            .map(|(_, value)| value)
    }

    /// Each filter that covers `subject`, with its value.
    pub fn covering<'a>(&'a self, subject: &str) -> impl Iterator<Item = &'a (String, T)> {
        let inner = memchr::memchr_iter(b'.', subject.as_bytes())
            .map(|dot| dot + 1)
            .filter(|end| *end < subject.len());
        let entries = inner
            .chain([subject.len(), 0])
            .filter_map(|end| self.0.get(&subject[..end]))
            .flatten();
        entries.filter(|(filter, _)| subject::matches(filter, subject))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_covering_filter_is_found_once() {
        let filters = [
            ">", "*", "a", "a.*", "a.>", "a.b", "*.b", "a.*.c", "a.b.c", "b.>",
        ];
        let mut map = FilterMap::default();
        filters
            .iter()
            .for_each(|filter| map.insert(filter, *filter));
        assert_eq!(map.remove("a.*", |value| *value == "a.>"), None);
        for subject in ["a", "a.", "a.b", "a.b.c", "c.b", "a.*"] {
            let mut found: Vec<_> = map.covering(subject).map(|(_, value)| *value).collect();
            found.sort_by_key(|value| filters.iter().position(|filter| filter == value));
            let expected: Vec<_> = filters
                .into_iter()
                .filter(|filter| subject::matches(filter, subject))
                .collect();
            assert_eq!(found, expected, "{subject}");
        }
        filters
            .iter()
            .for_each(|filter| assert_eq!(map.remove(filter, |_| true), Some(*filter)));
        assert!(map.0.is_empty());
    }
}
