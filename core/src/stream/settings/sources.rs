//! The rules for the settings of sources, mirrors and sites.

use tallystream_proto::{
    subject,
    v1::{Error, Reason, StreamConfig, StreamSource, SubjectTransform},
};

use super::{invalid, transform};
use crate::stream::{
    bounds::{FEEDS_MAX, STREAM_SUBJECTS_MAX},
    error_codes,
    names::{self, quoted},
};

/// One filter of a source, with the rewrite for the subjects that match it.
pub struct Mapping<'a> {
    pub filter: &'a str,
    pub rewrite: Option<&'a SubjectTransform>,
}

/// The mappings of `source`: one for each of its transforms, or else one for its filter.
pub fn mappings(source: &StreamSource) -> impl Iterator<Item = Mapping<'_>> {
    let transformed = source.subject_transforms.iter().map(|transform| Mapping {
        filter: &transform.src,
        rewrite: (!transform.dest.is_empty()).then_some(transform),
    });
    let filter = match source.filter_subject.as_str() {
        "" => ">",
        filter => filter,
    };
    let filtered = source.subject_transforms.is_empty().then_some(Mapping {
        filter,
        rewrite: None,
    });
    transformed.chain(filtered)
}

/// Filters for what a stream can hold beside its own subjects: what its sources and its rewrite
/// give it.
pub fn made_subjects(config: &StreamConfig) -> impl Iterator<Item = String> {
    let mappings = config.upstreams().flat_map(mappings);
    let sourced = mappings.map(|mapping| match mapping.rewrite {
        Some(rewrite) => transform::results(rewrite),
        None => mapping.filter.to_owned(),
    });
    sourced.chain(config.subject_transform.iter().map(transform::results))
}

/// The rewrites that a stream applies before it stores a message: its sources', and its own.
pub(super) fn rewrites(config: &StreamConfig) -> impl Iterator<Item = &SubjectTransform> {
    let of_sources = config
        .upstreams()
        .flat_map(|source| &source.subject_transforms);
    of_sources.chain(&config.subject_transform)
}

/// Fills in the defaults of all that a stream follows, and checks the result.
pub(super) fn normalize(config: &mut StreamConfig) -> Result<(), Error> {
    if config.mirror.is_some() {
        check_mirror(config)?;
    } else if config.mirror_direct() {
        return Err(invalid("only a mirror can have mirror_direct"));
    }
    if config.sources.len() + config.sites.len() > FEEDS_MAX {
        return Err(invalid(format!("it has over {FEEDS_MAX} sources or sites")));
    }
    let overlap_code = match config.mirror {
        Some(_) => error_codes::MIRROR_FILTERS_OVERLAP,
        None => error_codes::SOURCE_FILTERS_OVERLAP,
    };
    for source in config.sources.iter_mut().chain(&mut config.mirror) {
        for rewrite in &mut source.subject_transforms {
            transform::normalize(rewrite);
        }
        let refuse = |flaw| invalid(format!("the source {}: {flaw}", quoted(&source.label())));
        check_source(source).map_err(refuse)?;
        check_no_overlap(source).map_err(|flaw| refuse(flaw).numbered(overlap_code))?;
    }
    let sites = config.sites.iter().map(String::as_str);
    for link in sites.chain(config.links()) {
        names::check_name("link name", link).map_err(|error| invalid(error.message))?;
    }

    let mut followed = Vec::from_iter(config.sources.iter().map(StreamSource::label));
    followed.extend_from_slice(&config.sites);
    followed.sort_unstable();
    if let Some([twice, _]) = followed.windows(2).find(|pair| pair[0] == pair[1]) {
        return Err(invalid(format!(
            "{twice} is listed twice; one source can have several subject_transforms"
        )));
    }
    Ok(())
}

fn check_mirror(config: &StreamConfig) -> Result<(), Error> {
    if config.allow_msg_counter {
        let message = "a mirror is a copy, and cannot have allow_msg_counter; use a source";
        return Err(Reason::MirrorWithCounters.because(message));
    }
    if !config.subjects.is_empty() {
        return Err(invalid("a mirror cannot have subjects"));
    }
    if !config.sources.is_empty() {
        return Err(invalid("a mirror cannot have sources"));
    }
    if config.first_seq() > 0 {
        let flaw = "a mirror has the sequences of its origin, and so cannot have first_seq";
        return Err(invalid(flaw).numbered(error_codes::MIRROR_WITH_FIRST_SEQ));
    }
    if config.subject_transform.is_some() {
        let flaw = "a mirror cannot have a subject_transform of its own";
        return Err(invalid(flaw));
    }
    Ok(())
}

fn check_source(source: &StreamSource) -> Result<(), String> {
    names::check_stream_name(&source.name).map_err(|error| error.message)?;
    let transforms = &source.subject_transforms;
    if !source.filter_subject.is_empty() && !transforms.is_empty() {
        return Err("it can have filter_subject or subject_transforms, not both".into());
    }
    if source.opt_start_seq != 0 && source.opt_start_time_unix_nanos.is_some() {
        return Err("it can have opt_start_seq or opt_start_time, not both".into());
    }
    if transforms.len() > STREAM_SUBJECTS_MAX {
        let flaw = format!("it has more than {STREAM_SUBJECTS_MAX} subject_transforms");
        return Err(flaw);
    }

    for Mapping { filter, rewrite } in mappings(source) {
        names::check_filter(filter).map_err(|error| error.message)?;
        if let Some(rewrite) = rewrite {
            transform::check(rewrite)?;
        }
    }
    Ok(())
}

fn check_no_overlap(source: &StreamSource) -> Result<(), String> {
    let filters = Vec::from_iter(mappings(source).map(|mapping| mapping.filter));
    if let Some((first, second)) = subject::first_overlap(&filters) {
        let flaw = format!(
            "its filters {} and {} overlap",
            quoted(first),
            quoted(second)
        );
        return Err(flaw);
    }
    Ok(())
}
