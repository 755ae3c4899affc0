//! Where a stream's messages come from.
//!
//! Each stream tells its followers which streams it descends from, and what has become of their subjects on the way. A
//! follower that finds itself among those has found a cycle. One that gets the same subjects of the same origin into the
//! same counter along two paths counts them twice.

use std::collections::BTreeSet;

use prost::Message;
use tallystream_proto::{
    subject,
    v1::{Flow, Lineage, Origin, Reason, SubjectTransform},
};

use super::settings::mappings;
use crate::stream::{
    Damage,
    bounds::{ANCESTORS_MAX, FLOW_BYTES_MAX, FLOWS_MAX, NAME_BYTES_MAX},
    keys,
    names::quoted,
    rules::Failure,
    state::Stream,
    transform,
};

const WARNINGS_MAX: usize = 8;

/// No subject has a space.
fn is_variable(token: &str) -> bool {
    token.starts_with(' ')
}

/// The filter that covers what `pattern` does.
fn filter_of(pattern: &str) -> String {
    pattern.split('.').map(|token| if is_variable(token) { "*" } else { token }).collect::<Vec<_>>().join(".")
}

/// The part of `flow` that `filter` covers, under the subjects that `rewrite` gives it.
fn narrow(flow: &Flow, filter: &str, rewrite: Option<&SubjectTransform>) -> Option<Flow> {
    let tokens = |pattern: &str| pattern.split('.').map(str::to_owned).collect::<Vec<_>>();
    let (mut from, mut to, wanted) = (tokens(&flow.published_as), tokens(&flow.stored_as), tokens(filter));
    let fixed = wanted.iter().take_while(|token| *token != ">").count();
    for (place, token) in wanted[..fixed].iter().enumerate() {
        if to.get(place)? == ">" {
            // Take one token off the front of the rest. The origin's pattern only grows, so its length is a new number.
            let taken = format!(" {}", from.len() - 1);
            for pattern in [&mut from, &mut to] {
                pattern.pop();
                pattern.push(taken.clone());
                pattern.extend((place + 1 < wanted.len()).then(|| ">".to_owned()));
            }
        }
        let found = to[place].clone();
        if is_variable(&found) && token != "*" {
            from.iter_mut().chain(&mut to).filter(|other| **other == found).for_each(|other| other.clone_from(token));
        } else if token != "*" && *token != found {
            return None;
        }
    }
    if (to.len() > fixed) != (wanted.len() > fixed) {
        return None;
    }
    let stored_as = to.join(".");
    let stored_as = rewrite.map_or(Some(stored_as.clone()), |rewrite| transform::apply(rewrite, &stored_as))?;
    Some(Flow { published_as: from.join("."), stored_as, ..flow.clone() })
}

impl Stream<'_> {
    fn origin(&self) -> Origin {
        Origin { cluster_id: self.home.cluster_id, stream: self.config.name.clone() }
    }

    /// Keeps what the source `label` says of itself, unless that shows a cycle.
    pub(super) fn learn_lineage(&mut self, label: &str, lineage: &Lineage) -> Result<(), Failure> {
        if lineage.streams.contains(&self.origin()) {
            let message = format!("{label} follows this stream in turn, and sources cannot form a cycle");
            return Err(Reason::InvalidStreamConfig.because(message).into());
        }
        let streams = lineage.streams.iter().filter(|origin| origin.stream.len() <= NAME_BYTES_MAX);
        let flows = lineage.flows.iter().filter(|flow| flow.encoded_len() <= FLOW_BYTES_MAX);
        let kept = Lineage {
            streams: streams.take(ANCESTORS_MAX).cloned().collect(),
            flows: flows.take(FLOWS_MAX).cloned().collect(),
        };
        let (key, row) = (keys::lineage(label), kept.encode_to_vec());
        if self.draft.get(&key)?.is_none_or(|known| known != row) {
            self.draft.spend(row.len());
            self.draft.put(key, row);
            self.head.lineage_version += 1;
        }
        Ok(())
    }

    pub(super) fn lineage(&self) -> Result<Lineage, Damage> {
        // The sites of one stream all hold the same sums.
        let cluster_id = if self.config.has_portions() { 0 } else { self.home.cluster_id };
        let everything = Flow {
            origin: Some(Origin { cluster_id, ..self.origin() }),
            published_as: ">".into(),
            stored_as: ">".into(),
            path: Vec::new(),
        };
        let mut flows: Vec<_> =
            self.config.subjects.iter().filter_map(|filter| narrow(&everything, filter, None)).collect();
        let mut ancestors = BTreeSet::new();
        for source in self.config.upstreams() {
            let label = source.label();
            let upstream: Lineage = self.draft.decode(&keys::lineage(&label))?.unwrap_or_default();
            ancestors.extend(upstream.streams.into_iter().map(|origin| (origin.cluster_id, origin.stream)));
            let taken = upstream
                .flows
                .iter()
                .flat_map(|flow| mappings(source).filter_map(|(filter, rewrite)| narrow(flow, filter, rewrite)));
            let room = FLOWS_MAX.saturating_sub(flows.len());
            flows.extend(taken.take(room).map(|flow| Flow { path: [vec![label.clone()], flow.path].concat(), ..flow }));
        }
        if let Some(rewrite) = &self.config.subject_transform {
            // Where the rewrite covers only a part of a flow, the whole stands for the rest.
            let split = |flow: Flow| {
                let is_whole = narrow(&flow, &rewrite.src, None).is_some_and(|part| part == flow);
                narrow(&flow, &rewrite.src, Some(rewrite)).into_iter().chain((!is_whole).then_some(flow))
            };
            flows = flows.into_iter().flat_map(split).collect();
        }
        let ancestors = ancestors.into_iter().map(|(cluster_id, stream)| Origin { cluster_id, stream });
        Ok(Lineage { streams: [self.origin()].into_iter().chain(ancestors).take(ANCESTORS_MAX).collect(), flows })
    }

    /// A warning for each origin that reaches one counter by two paths.
    pub fn double_counts(&self) -> Result<Vec<String>, Damage> {
        if !self.config.allow_msg_counter || self.config.sources.is_empty() {
            return Ok(Vec::new());
        }
        let flows = self.lineage()?.flows;
        let flows: Vec<_> =
            flows.iter().map(|flow| (flow, filter_of(&flow.published_as), filter_of(&flow.stored_as))).collect();
        let mut warnings = Vec::new();
        for (index, (a, from, to)) in flows.iter().enumerate() {
            let twin = flows[..index].iter().find(|(b, other_from, other_to)| {
                a.origin == b.origin
                    && a.path != b.path
                    && subject::overlap(from, other_from)
                    && subject::overlap(to, other_to)
            });
            if let Some((b, ..)) = twin.filter(|_| warnings.len() < WARNINGS_MAX) {
                let origin = a.origin.as_ref().map_or("", |origin| &origin.stream);
                let [first, second] = [b, a].map(|flow| quoted(&flow.path.join(" <- ")));
                warnings.push(format!(
                    "{} of stream {} counts twice in {}: it comes through both {first} and {second}",
                    quoted(from),
                    quoted(origin),
                    quoted(to)
                ));
            }
        }
        Ok(warnings)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_follow_filters_and_rewrites() {
        for (steps, expected) in [
            (&[("a.>", "b.>"), ("b.x.*", "c.$1")][..], Some(("a.x.*", "c.*"))),
            (&[("a.*.*", "$2.$1"), ("x.>", "")], Some(("a.*.x", "x.*"))),
            (&[("a.*", "$1.$1"), ("x.y", "")], None),
            (&[("a.*", "all"), (">", "p.>")], Some(("a.*", "p.all"))),
            (&[("a.>", ""), ("a.*.*.>", ""), ("a.x.y.z", "")], Some(("a.x.y.z", "a.x.y.z"))),
            (&[("a.>", ""), ("a", "")], None),
            (&[("a.*", ""), ("a.*.>", "")], None),
            (&[("a.b.c", ""), ("a.*", "")], None),
        ] {
            let everything = Flow { published_as: ">".into(), stored_as: ">".into(), ..Flow::default() };
            let flow = steps.iter().try_fold(everything, |flow, (src, dest)| {
                let rewrite = SubjectTransform { src: src.to_string(), dest: dest.to_string() };
                narrow(&flow, src, Some(&rewrite).filter(|_| !dest.is_empty()))
            });
            let filters = flow.map(|flow| (filter_of(&flow.published_as), filter_of(&flow.stored_as)));
            assert_eq!(filters, expected.map(|(from, to)| (from.into(), to.into())), "{steps:?}");
        }
    }
}
