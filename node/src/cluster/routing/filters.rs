//! A map from filters to values, which finds the filters that cover a subject.

use std::collections::HashMap;

use tallystream_proto::subject;

/// Values under filters. A filter may have several.
///
/// Each filter is kept under the text before its first wildcard, so a lookup costs one probe for
/// each token of the subject.
pub struct FilterMap<T>(HashMap<String, Vec<(String, T)>, foldhash::fast::RandomState>);

impl<T> Default for FilterMap<T> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<T> FilterMap<T> {
    pub fn with_capacity(filters: usize) -> Self {
        let hasher = foldhash::fast::RandomState::default();
        Self(HashMap::with_capacity_and_hasher(filters, hasher))
    }

    /// Adds `value` under `filter`, beside any that are there.
    pub fn insert(&mut self, filter: &str, value: T) {
        let prefix = subject::literal_prefix(filter).to_owned();
        let entries = self
            .0
            .entry(prefix)
            .or_insert_with(|| Vec::with_capacity(1));
        entries.push((filter.to_owned(), value));
    }

    /// Removes the first value under `filter` that `is_meant`.
    pub fn remove(&mut self, filter: &str, is_meant: impl Fn(&T) -> bool) -> Option<T> {
        let prefix = subject::literal_prefix(filter);
        let entries = self.0.get_mut(prefix)?;
        let position = entries
            .iter()
            .position(|(stored, value)| is_meant(value) && stored == filter)?;

        let (_, value) = entries.swap_remove(position);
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

    /// All filters with their values, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = &(String, T)> {
        self.0.values().flatten()
    }

    /// The values under exactly this filter.
    pub fn under(&self, filter: &str) -> impl Iterator<Item = &T> {
        let entries = self.0.get(subject::literal_prefix(filter));
        entries
            .into_iter()
            .flatten()
            .filter(move |(stored, _)| stored == filter)
            .map(|(_, value)| value)
    }

    /// Each filter that covers `subject`, with its value.
    pub fn covering<'a>(&'a self, subject: &str) -> impl Iterator<Item = &'a (String, T)> {
        // The prefix of such a filter ends after one of the subject's dots, is the whole subject,
        // or is empty.
        let after_dots = memchr::memchr_iter(b'.', subject.as_bytes())
            .map(|dot| dot + 1)
            .filter(|end| *end < subject.len());
        let prefix_ends = after_dots.chain([subject.len(), 0]);

        prefix_ends
            .filter_map(|end| self.0.get(&subject[..end]))
            .flatten()
            .filter(|(filter, _)| subject::matches(filter, subject))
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
        for filter in filters {
            map.insert(filter, filter);
        }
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

        for filter in filters {
            assert_eq!(map.remove(filter, |_| true), Some(filter));
        }
        assert!(map.0.is_empty());
    }
}
