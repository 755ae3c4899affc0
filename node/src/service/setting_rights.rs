//! The rights that it takes to give a stream or a consumer its settings.
//!
//! Some settings make the cluster read or write later on, by itself and with every right. So they
//! are checked when they are given, and must not do anything that the caller could not do.

use tallystream_core::stream::settings::{self, transform};
use tallystream_proto::{
    subject,
    v1::{ConsumerConfig, Error, Right, StreamConfig},
};

use super::Service;

/// On the NATS port these subjects carry the events and the answers of all streams. A stream that
/// covered them would store what is meant for other callers.
const OTHERS_SUBJECTS: [&str; 2] = ["$JS.>", "_INBOX.>"];

/// A filter that covers the subjects to which a stream republishes, if it does.
fn republished_to(config: &StreamConfig) -> Option<String> {
    settings::republishing(config).map(|rewrite| transform::results(&rewrite))
}

/// Whether the filter `wide` covers every subject that `narrow` does.
fn includes(wide: &str, narrow: &str) -> bool {
    // This reads the wildcards of `narrow` as tokens, which only a wildcard of `wide` matches. But
    // a `*` is no match for a `>`.
    let is_open_ended = |filter: &str| filter.rsplit('.').next() == Some(">");
    subject::matches(wide, narrow) && (is_open_ended(wide) || !is_open_ended(narrow))
}

impl Service {
    /// Checks that the caller may give a stream the normalized settings `config`, in the place of
    /// `old`.
    pub(super) async fn check_may_configure(
        &self,
        config: &StreamConfig,
        old: Option<&StreamConfig>,
    ) -> Result<(), Error> {
        self.caller.check(Right::Admin, &config.name)?;

        for source in config.upstreams() {
            let is_new = old.is_none_or(|old| old.upstreams().all(|existing| existing != source));
            if is_new {
                self.caller.check(Right::Read, &source.label())?;
            }
        }

        for link in &config.sites {
            let is_new = old.is_none_or(|old| !old.sites.contains(link));
            if is_new {
                self.caller
                    .check(Right::Read, &format!("{link}/{}", config.name))?;
            }
        }

        for filter in &config.subjects {
            if old.is_none_or(|old| !old.subjects.contains(filter)) {
                self.check_may_cover(filter).await?;
            }
        }

        if let Some(destination) = republished_to(config)
            && old.is_none_or(|old| old.republish != config.republish)
        {
            self.check_may_send_to(&destination).await?;
        }
        Ok(())
    }

    /// Checks that a stream which covers `filter` takes in nothing that the caller may not read.
    async fn check_may_cover(&self, filter: &str) -> Result<(), Error> {
        if OTHERS_SUBJECTS
            .iter()
            .any(|others| subject::overlap(filter, others))
        {
            self.caller.check_everywhere(Right::Admin)?;
        }
        if self.caller.may_everywhere(Right::Read) {
            return Ok(());
        }
        for record in self.refresh().await?.records() {
            let Some(other) = &record.config else {
                continue;
            };
            let is_taken = republished_to(other).is_some_and(|to| subject::overlap(&to, filter));
            if is_taken && !self.caller.may(Right::Read, &other.name) {
                // This names no stream, since the caller may not learn of it.
                return self.caller.check_everywhere(Right::Read);
            }
        }
        Ok(())
    }

    /// Checks that the caller may have the cluster publish to the subjects under `filter`.
    ///
    /// That takes the right to write to the stream that covers them all. If none does, any stream
    /// may come to cover some, and so it takes the right to write to all.
    async fn check_may_send_to(&self, filter: &str) -> Result<(), Error> {
        if self.caller.may_everywhere(Right::Write) {
            return Ok(());
        }
        let catalog = self.refresh().await?;
        let mut configs = catalog.records().flat_map(|record| &record.config);
        let covering =
            configs.find(|config| config.subjects.iter().any(|own| includes(own, filter)));
        if covering.is_some_and(|config| self.caller.may(Right::Write, &config.name)) {
            return Ok(());
        }
        self.caller
            .check_everywhere(Right::Write)
            .map_err(|mut denial| {
                let filter = tallystream_proto::quoted(filter);
                denial.message += &format!(", and on a stream that covers {filter}");
                denial
            })
    }

    /// Checks that the caller may write to where a consumer with the settings `config` sends.
    pub(super) async fn check_may_configure_consumer(
        &self,
        config: &ConsumerConfig,
    ) -> Result<(), Error> {
        if let Some(nats) = &config.nats
            && !nats.deliver_subject.is_empty()
            && let Some(covering) = self.catalog().covering(&nats.deliver_subject)
        {
            self.caller.check(Right::Write, covering.name())?;
        }
        if !config.dead_letter().is_empty() {
            self.check_may_send_to(config.dead_letter()).await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_includes_only_what_it_covers_whole() {
        for (wide, narrow, expected) in [
            ("a.>", "a.b", true),
            ("a.>", "a.*.>", true),
            ("a.*", "a.*", true),
            ("a.*", "a.>", false),
            ("a.b", "a.*", false),
            ("a.*.>", "a.>", false),
        ] {
            assert_eq!(includes(wide, narrow), expected, "{wide} {narrow}");
        }
    }
}
