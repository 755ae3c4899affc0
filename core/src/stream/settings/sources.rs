//! The rules for the settings of sources, mirrors and sites.

use tallystream_proto::{
    subject,
    v1::{Error, Reason, StreamConfig, StreamSource, SubjectTransform},
};

use crate::stream::{
    bounds::{FEEDS_MAX, STREAM_SUBJECTS_MAX},
    config::{invalid, refuse_first},
    names::{self, quoted},
    transform,
};

/// The filters of `source`, each with its rewrite if it has one.
pub fn mappings(source: &StreamSource) -> impl Iterator<Item = (&str, Option<&SubjectTransform>)> {
    let filter = if source.filter_subject.is_empty() { ">" } else { &source.filter_subject };
    let rewrites =
        source.subject_transforms.iter().map(|it| (it.src.as_str(), Some(it).filter(|it| !it.dest.is_empty())));
    rewrites.chain(source.subject_transforms.is_empty().then_some((filter, None)))
}

/// Filters that cover what a stream can hold beside its own subjects: what its sources and its rewrite give it.
pub fn made_subjects(config: &StreamConfig) -> impl Iterator<Item = String> {
    let sourced = config.upstreams().flat_map(mappings);
    let sourced = sourced.map(|(filter, rewrite)| rewrite.map_or_else(|| filter.to_owned(), transform::results));
    sourced.chain(config.subject_transform.iter().map(transform::results))
}

pub fn normalize(config: &mut StreamConfig) -> Result<(), Error> {
    if config.mirror.is_some() && config.allow_msg_counter {
        return Err(
            Reason::MirrorWithCounters.because("a mirror is a copy, and cannot have allow_msg_counter; use a source")
        );
    }
    let is_mirror = config.mirror.is_some();
    refuse_first([
        (is_mirror && !config.subjects.is_empty(), "a mirror cannot have subjects"),
        (is_mirror && !config.sources.is_empty(), "a mirror cannot have sources"),
        (is_mirror && config.subject_transform.is_some(), "a mirror cannot have a subject_transform of its own"),
        (config.sources.len() + config.sites.len() > FEEDS_MAX, &format!("it has over {FEEDS_MAX} sources or sites")),
    ])?;
    for source in config.sources.iter_mut().chain(&mut config.mirror) {
        source.subject_transforms.iter_mut().filter(|it| it.src.is_empty()).for_each(|it| it.src.push('>'));
        check_source(source).map_err(|flaw| invalid(format!("the source {}: {flaw}", quoted(&source.label()))))?;
    }
    for link in config.sites.iter().map(String::as_str).chain(config.links()) {
        names::check_name("link name", link).map_err(|error| invalid(error.message))?;
    }
    let mut followed: Vec<_> =
        config.sources.iter().map(StreamSource::label).chain(config.sites.iter().cloned()).collect();
    followed.sort_unstable();
    match followed.windows(2).find(|pair| pair[0] == pair[1]) {
        Some(pair) => {
            Err(invalid(format!("{} is listed twice; one source can have several subject_transforms", pair[0])))
        }
        None => Ok(()),
    }
}

fn check_source(source: &StreamSource) -> Result<(), String> {
    names::check_stream_name(&source.name).map_err(|error| error.message)?;
    let transforms = &source.subject_transforms;
    if !source.filter_subject.is_empty() && !transforms.is_empty() {
        return Err("it can have filter_subject or subject_transforms, not both".to_owned());
    }
    if source.opt_start_seq != 0 && source.opt_start_time_unix_nanos.is_some() {
        return Err("it can have opt_start_seq or opt_start_time, not both".to_owned());
    }
    if transforms.len() > STREAM_SUBJECTS_MAX {
        return Err(format!("it has more than {STREAM_SUBJECTS_MAX} subject_transforms"));
    }
    for (filter, rewrite) in mappings(source) {
        names::check_filter(filter).map_err(|error| error.message)?;
        rewrite.map(transform::check).transpose()?;
    }
    let filters = Vec::from_iter(mappings(source).map(|(filter, _)| filter));
    subject::first_overlap(&filters)
        .map_or(Ok(()), |(a, b)| Err(format!("its filters {} and {} overlap", quoted(a), quoted(b))))
}
