//! Checks a stream's settings against the rest of the metadata.

use std::collections::BTreeMap;

use tallystream_core::stream::settings;
use tallystream_proto::{
    quoted, subject,
    v1::{Error, Reason, StreamConfig},
};

use super::{
    members,
    records::{Records, configs, name_of},
};

pub(super) fn link_not_found(name: &str) -> Error {
    Reason::LinkNotFound.because(format!("there is no link named {}", quoted(name)))
}

impl Records {
    /// Checks `config`, which may replace `old`, against the level, the other streams, the links
    /// and the nodes.
    pub(super) fn check_fits(
        &self,
        config: &StreamConfig,
        old: Option<&StreamConfig>,
    ) -> Result<(), Error> {
        config.check_level(members::level(&self.members))?;
        if let Some(link) = config.links().find(|link| !self.links.contains_key(*link)) {
            return Err(link_not_found(link));
        }
        let nodes = members::staying(&self.members).count();
        // A stream that lacks a replica since a dead node was removed can still be edited.
        let is_unchanged = old.is_some_and(|old| old.num_replicas == config.num_replicas);
        if config.num_replicas as usize > nodes && !config.is_per_node() && !is_unchanged {
            let message = format!(
                "{} replicas need as many nodes, and the cluster has {nodes}",
                config.num_replicas
            );
            return Err(Reason::NotEnoughNodes.because(message));
        }
        self.check_no_cycle(config)?;
        self.check_no_overlap(config)
    }

    /// A cycle that runs through other clusters is found by its lineage instead.
    fn check_no_cycle<'a>(&'a self, config: &'a StreamConfig) -> Result<(), Error> {
        let upstreams = |config: &'a StreamConfig| {
            config
                .upstreams()
                .filter(|source| source.link.is_empty())
                .map(|source| source.name.as_str())
        };
        let mut unvisited: BTreeMap<_, _> = self
            .streams()
            .map(|record| (name_of(record), record))
            .collect();
        let mut reached: Vec<_> = upstreams(config).map(|name| (name, name)).collect();
        while let Some((name, source)) = reached.pop() {
            if name == config.name {
                return Err(settings::cycle_through(source));
            }
            reached.extend(
                unvisited
                    .remove(name)
                    .into_iter()
                    .flat_map(configs)
                    .flat_map(upstreams)
                    .map(|name| (name, source)),
            );
        }
        Ok(())
    }

    fn check_no_overlap(&self, config: &StreamConfig) -> Result<(), Error> {
        let others = self
            .streams()
            .flat_map(configs)
            .filter(|other| other.name != config.name);
        for (other, theirs) in
            others.flat_map(|other| other.subjects.iter().map(move |theirs| (other, theirs)))
        {
            if let Some(ours) = config
                .subjects
                .iter()
                .find(|ours| subject::overlap(ours, theirs))
            {
                let message = format!(
                    "the subject {} overlaps {} of stream {}",
                    quoted(ours),
                    quoted(theirs),
                    other.name
                );
                return Err(Reason::SubjectsOverlap.because(message));
            }
        }
        Ok(())
    }
}
