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

/// The names of the streams in this cluster that `config` follows directly.
fn local_upstreams(config: &StreamConfig) -> impl Iterator<Item = &str> {
    config
        .upstreams()
        .filter(|source| source.link.is_empty())
        .map(|source| source.name.as_str())
}

/// Checks that no subject is covered by both streams.
fn check_disjoint(config: &StreamConfig, other: &StreamConfig) -> Result<(), Error> {
    for taken in &other.subjects {
        for wanted in &config.subjects {
            if subject::overlap(wanted, taken) {
                let message = format!(
                    "the subject {} overlaps {} of stream {}",
                    quoted(wanted),
                    quoted(taken),
                    other.name
                );
                return Err(Reason::SubjectsOverlap.because(message));
            }
        }
    }
    Ok(())
}

impl Records {
    /// Checks `config`, which may replace `old`, against the level, the links, the members and the
    /// other streams.
    pub(super) fn check_fits(
        &self,
        config: &StreamConfig,
        old: Option<&StreamConfig>,
    ) -> Result<(), Error> {
        settings::check_level(config, members::level(&self.members))?;
        if let Some(link) = config.links().find(|link| !self.links.contains_key(*link)) {
            return Err(link_not_found(link));
        }
        self.check_enough_nodes(config, old)?;
        self.check_no_cycle(config)?;
        self.check_no_overlap(config)
    }

    /// Checks that there is a node for each replica.
    fn check_enough_nodes(
        &self,
        config: &StreamConfig,
        old: Option<&StreamConfig>,
    ) -> Result<(), Error> {
        let nodes = members::staying(&self.members).count();
        let replicas = config.num_replicas;
        // A stream that lacks a replica since a dead node was removed can still be edited.
        let is_unchanged = old.is_some_and(|old| old.num_replicas == replicas);

        if replicas as usize > nodes && !config.is_per_node() && !is_unchanged {
            let message =
                format!("{replicas} replicas need as many nodes, and the cluster has {nodes}");
            return Err(Reason::NotEnoughNodes.because(message));
        }
        Ok(())
    }

    /// Checks that the stream does not follow itself through streams of this cluster. A cycle that
    /// runs through other clusters is found by its lineage instead.
    fn check_no_cycle(&self, config: &StreamConfig) -> Result<(), Error> {
        let mut unvisited: BTreeMap<_, _> = self
            .streams()
            .map(|record| (name_of(record), record))
            .collect();
        // Each stream that has been reached, with the direct source through which it was reached.
        let mut reached: Vec<_> = local_upstreams(config).map(|name| (name, name)).collect();

        while let Some((name, source)) = reached.pop() {
            if name == config.name {
                return Err(settings::cycle_through(source));
            }
            let Some(record) = unvisited.remove(name) else {
                continue;
            };
            for upstream in configs(record).flat_map(local_upstreams) {
                reached.push((upstream, source));
            }
        }
        Ok(())
    }

    /// Checks that no other stream covers, or has reserved, any subject that `config` covers.
    fn check_no_overlap(&self, config: &StreamConfig) -> Result<(), Error> {
        for other in self.streams().flat_map(configs) {
            if other.name != config.name {
                check_disjoint(config, other)?;
            }
        }
        Ok(())
    }
}
