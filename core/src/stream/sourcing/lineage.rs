//! Where a stream's messages come from.
//!
//! Each stream tells its followers its *lineage*: the streams from which it descends, and its
//! *flows*. A flow says under which subjects some messages were first published, along which path
//! they came, and under which subjects they are stored here.
//!
//! A follower that finds itself among the ancestors has found a cycle. A follower that gets the
//! same subjects of the same origin into the same counter along two paths counts them twice, and
//! warns of that.
//!
//! The subjects in a flow are patterns. In the place of `*` they have numbered *variables*, so that
//! a rewrite which moves a token around can be followed.

use std::collections::BTreeSet;

use prost::Message as _;
use tallystream_proto::{
    subject,
    v1::{Flow, Lineage, Origin, Reason, SubjectTransform},
};

use super::Sourcing;
use crate::{
    machine::{Damage, Failure},
    stream::{
        bounds::{ANCESTORS_MAX, FLOW_BYTES_MAX, FLOWS_MAX, NAME_BYTES_MAX},
        context::Context,
        names::quoted,
        settings::{sources, transform},
        tables,
    },
};

/// The most warnings of double counting that one stream reports.
const WARNINGS_MAX: usize = 8;

/// A variable is a space and a number. No subject has a space.
fn is_variable(token: &str) -> bool {
    token.starts_with(' ')
}

/// The filter that covers the same subjects as `pattern`.
fn filter_of(pattern: &str) -> String {
    let tokens = pattern
        .split('.')
        .map(|token| if is_variable(token) { "*" } else { token });
    tokens.collect::<Vec<_>>().join(".")
}

fn tokens_of(pattern: &str) -> Vec<String> {
    pattern.split('.').map(str::to_owned).collect()
}

/// The part of `flow` that `filter` covers, under the subjects that `rewrite` gives it.
fn narrow(flow: &Flow, filter: &str, rewrite: Option<&SubjectTransform>) -> Option<Flow> {
    let mut published = tokens_of(&flow.published_as);
    let mut stored = tokens_of(&flow.stored_as);
    let wanted = tokens_of(filter);
    let single_tokens = wanted.iter().take_while(|token| *token != ">").count();

    for (place, wanted_token) in wanted[..single_tokens].iter().enumerate() {
        if stored.get(place)? == ">" {
            // Split one variable off the front of what `>` stands for. The published pattern only
            // grows, so its length is a number that no variable has yet.
            let variable = format!(" {}", published.len() - 1);
            for pattern in [&mut published, &mut stored] {
                pattern.pop();
                pattern.push(variable.clone());
                if place + 1 < wanted.len() {
                    pattern.push(">".to_owned());
                }
            }
        }

        let found = stored[place].clone();
        if wanted_token == "*" || *wanted_token == found {
            continue;
        }
        if !is_variable(&found) {
            return None;
        }
        // The filter fixes the variable's value, wherever else that appears.
        for token in published.iter_mut().chain(&mut stored) {
            if *token == found {
                token.clone_from(wanted_token);
            }
        }
    }

    let stored_goes_on = stored.len() > single_tokens;
    let filter_goes_on = wanted.len() > single_tokens;
    if stored_goes_on != filter_goes_on {
        return None;
    }
    let mut stored_as = stored.join(".");
    if let Some(rewrite) = rewrite {
        // A token that a function computes becomes a variable of its own. A flow through a function
        // that splits tokens is lost from sight.
        let new_variable = |place| format!(" {place}/{}", flow.path.len());
        stored_as = transform::apply(&transform::outline(rewrite, new_variable)?, &stored_as, 0)?;
    }
    Some(Flow {
        published_as: published.join("."),
        stored_as,
        ..flow.clone()
    })
}

fn own_origin(cx: &Context<'_>) -> Origin {
    Origin {
        cluster_id: cx.home.cluster_id,
        stream: cx.config.name.clone(),
    }
}

/// The flows of the messages that are published to the stream itself.
fn own_flows(cx: &Context<'_>) -> Vec<Flow> {
    // All sites of one stream hold the same sums, and so count as one origin.
    let cluster_id = if cx.kind.has_portions() {
        0
    } else {
        cx.home.cluster_id
    };
    let origin = Origin {
        cluster_id,
        ..own_origin(cx)
    };
    let everything = Flow {
        origin: Some(origin),
        published_as: ">".into(),
        stored_as: ">".into(),
        path: Vec::new(),
    };
    cx.config
        .subjects
        .iter()
        .filter_map(|filter| narrow(&everything, filter, None))
        .collect()
}

/// `flows` after a stream's own rewrite.
fn after_rewrite(flows: Vec<Flow>, rewrite: &SubjectTransform) -> Vec<Flow> {
    let mut rewritten = Vec::new();
    for flow in flows {
        rewritten.extend(narrow(&flow, &rewrite.src, Some(rewrite)));
        // If the rewrite covers only a part of the flow, the whole flow stands in for the rest.
        if narrow(&flow, &rewrite.src, None).as_ref() != Some(&flow) {
            rewritten.push(flow);
        }
    }
    rewritten
}

/// The stream's lineage, made from its settings and from what its sources have said of themselves.
pub(super) fn of_stream(cx: &Context<'_>) -> Result<Lineage, Damage> {
    let mut flows = own_flows(cx);
    let mut ancestors = BTreeSet::new();
    for source in cx.config.upstreams() {
        let label = source.label();
        let upstream = cx.draft.decode::<Lineage>(&tables::lineage(&label))?;
        let upstream = upstream.unwrap_or_default();
        for origin in upstream.streams {
            ancestors.insert((origin.cluster_id, origin.stream));
        }

        let taken = upstream.flows.iter().flat_map(|flow| {
            sources::mappings(source)
                .filter_map(|mapping| narrow(flow, mapping.filter, mapping.rewrite))
        });
        for mut flow in taken.take(FLOWS_MAX.saturating_sub(flows.len())) {
            flow.path.insert(0, label.clone());
            flows.push(flow);
        }
    }
    if let Some(rewrite) = &cx.config.subject_transform {
        flows = after_rewrite(flows, rewrite);
    }

    let mut streams = vec![own_origin(cx)];
    for (cluster_id, stream) in ancestors {
        streams.push(Origin { cluster_id, stream });
    }
    streams.truncate(ANCESTORS_MAX);
    Ok(Lineage { streams, flows })
}

/// A flow, with its two patterns as filters.
struct Route<'a> {
    flow: &'a Flow,
    published: String,
    stored: String,
}

impl Route<'_> {
    /// Whether some message reaches one counter along both routes.
    fn doubles(&self, other: &Self) -> bool {
        self.flow.origin == other.flow.origin
            && self.flow.path != other.flow.path
            && subject::overlap(&self.published, &other.published)
            && subject::overlap(&self.stored, &other.stored)
    }

    fn warning(&self, earlier: &Self) -> String {
        let origin = match &self.flow.origin {
            Some(origin) => origin.stream.as_str(),
            None => "",
        };
        format!(
            "{} of stream {} counts twice in {}: it comes through both {} and {}",
            quoted(&self.published),
            quoted(origin),
            quoted(&self.stored),
            quoted(&earlier.flow.path.join(" <- ")),
            quoted(&self.flow.path.join(" <- ")),
        )
    }
}

impl Sourcing {
    /// Keeps what the source `label` says of itself, unless that shows a cycle.
    pub(super) fn learn_lineage(
        &mut self,
        cx: &mut Context<'_>,
        label: &str,
        lineage: &Lineage,
    ) -> Result<(), Failure> {
        if lineage.streams.contains(&own_origin(cx)) {
            let message =
                format!("{label} follows this stream in turn, and sources cannot form a cycle");
            return Err(Reason::InvalidStreamConfig.because(message).into());
        }
        let streams = lineage
            .streams
            .iter()
            .filter(|origin| origin.stream.len() <= NAME_BYTES_MAX);
        let flows = lineage
            .flows
            .iter()
            .filter(|flow| flow.encoded_len() <= FLOW_BYTES_MAX);
        let kept = Lineage {
            streams: streams.take(ANCESTORS_MAX).cloned().collect(),
            flows: flows.take(FLOWS_MAX).cloned().collect(),
        };

        let key = tables::lineage(label);
        let row = kept.encode_to_vec();
        if cx.draft.get(&key)?.is_none_or(|stored| stored != row) {
            cx.draft.spend(row.len());
            cx.draft.put(key, row);
            self.lineage_version += 1;
        }
        Ok(())
    }

    /// A warning for each origin that reaches one counter by two paths.
    pub fn double_counts(cx: &Context<'_>) -> Result<Vec<String>, Damage> {
        if !cx.kind.has_counters() || cx.config.sources.is_empty() {
            return Ok(Vec::new());
        }
        let flows = of_stream(cx)?.flows;
        let mut routes: Vec<Route<'_>> = Vec::new();
        let mut warnings = Vec::new();
        for flow in &flows {
            let route = Route {
                flow,
                published: filter_of(&flow.published_as),
                stored: filter_of(&flow.stored_as),
            };
            if warnings.len() < WARNINGS_MAX
                && let Some(earlier) = routes.iter().find(|earlier| route.doubles(earlier))
            {
                warnings.push(route.warning(earlier));
            }
            routes.push(route);
        }
        Ok(warnings)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes all subjects through `steps`, each a filter and a destination that may be empty.
    /// Returns the filters for the subjects as they were published, and as they are stored.
    fn follow(steps: &[(&str, &str)]) -> Option<(String, String)> {
        let mut flow = Flow {
            published_as: ">".into(),
            stored_as: ">".into(),
            ..Flow::default()
        };
        for &(src, dest) in steps {
            let rewrite = SubjectTransform {
                src: src.into(),
                dest: dest.into(),
            };
            let rewrite = if dest.is_empty() {
                None
            } else {
                Some(&rewrite)
            };
            flow = narrow(&flow, src, rewrite)?;
        }
        Some((filter_of(&flow.published_as), filter_of(&flow.stored_as)))
    }

    #[test]
    fn patterns_follow_filters_and_rewrites() {
        for (steps, expected) in [
            (
                &[("a.>", "b.>"), ("b.x.*", "c.$1")][..],
                Some(("a.x.*", "c.*")),
            ),
            (&[("a.*.*", "$2.$1"), ("x.>", "")], Some(("a.*.x", "x.*"))),
            (&[("a.*", "$1.$1"), ("x.y", "")], None),
            (&[("a.*", "all"), (">", "p.>")], Some(("a.*", "p.all"))),
            (
                &[("a.>", ""), ("a.*.*.>", ""), ("a.x.y.z", "")],
                Some(("a.x.y.z", "a.x.y.z")),
            ),
            (&[("a.>", ""), ("a", "")], None),
            (&[("a.*", ""), ("a.*.>", "")], None),
            (&[("a.b.c", ""), ("a.*", "")], None),
        ] {
            let expected = expected.map(|(published, stored)| (published.into(), stored.into()));
            assert_eq!(follow(steps), expected, "{steps:?}");
        }
    }
}
