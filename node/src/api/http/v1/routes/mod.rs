//! The routes. Each file has those of one subject, with the types of their bodies and queries.
//!
//! The doc comments of routes and of those types are their descriptions in the OpenAPI document.

mod consumers;
mod counters;
mod holds;
mod increments;
mod keys;
mod messages;
mod streams;
mod sums;
mod watches;

use std::sync::Arc;

use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::Api;

/// Every route. Those in one `routes!` have the same path.
pub fn all() -> OpenApiRouter<Arc<Api>> {
    OpenApiRouter::default()
        .routes(routes!(
            increments::increment,
            counters::get_counter,
            counters::set_counter,
            counters::delete_counter
        ))
        .routes(routes!(counters::reset_counter))
        .routes(routes!(counters::list_counters))
        .routes(routes!(increments::increment_batch))
        .routes(routes!(holds::add_hold))
        .routes(routes!(holds::list_holds))
        .routes(routes!(holds::get_hold))
        .routes(routes!(holds::settle_hold))
        .routes(routes!(holds::release_hold))
        .routes(routes!(holds::extend_hold))
        .routes(routes!(sums::sum_counters))
        .routes(routes!(keys::put_key, keys::get_key, keys::delete_key))
        .routes(routes!(keys::list_keys, keys::write_keys))
        .routes(routes!(watches::watch_counters))
        .routes(routes!(watches::watch_keys))
        .routes(routes!(messages::publish))
        .routes(routes!(messages::open_producer))
        .routes(routes!(streams::create_stream))
        .routes(routes!(streams::get_stream))
        .routes(routes!(streams::close_period))
        .routes(routes!(streams::create_bucket))
        .routes(routes!(streams::get_bucket))
        .routes(routes!(consumers::create_consumer))
        .routes(routes!(consumers::get_consumer))
        .routes(routes!(consumers::pause_consumer))
        .routes(routes!(consumers::fetch))
        .routes(routes!(consumers::acknowledge))
}

/// The query of a plain read.
#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Freshness {
    /// Lets any replica answer from what it has, which may miss recent writes.
    stale: bool,
}
