//! Tells plain subscribers when a stream is created, edited or deleted, through any front end.
//!
//! The metadata's leader compares each catalog with the one before. So changes that follow each
//! other very closely can be told as one.

use std::{convert::Infallible, sync::Arc};

use super::PushFormat;
use crate::{
    cluster::Catalog,
    service::{Post, Service, rights::Audience},
};

/// What has happened to a stream.
#[derive(Clone, Copy)]
pub enum StreamAction {
    Created,
    Updated,
    Deleted,
}

pub async fn post_all<F: PushFormat>(service: &Service) -> Infallible {
    let mut catalogs = service.router.catalog.clone();
    let mut old = Arc::clone(&catalogs.borrow_and_update());
    while catalogs.changed().await.is_ok() {
        let new = Arc::clone(&catalogs.borrow_and_update());
        // A node's first catalog follows an empty one.
        if old.index.is_some() && service.leads_metadata() {
            for (stream, action) in actions_between(&old, &new) {
                let (subject, body) = F::stream_action(stream, action, service.env().now());
                service.bus().post(&Post {
                    subject: &subject,
                    body: body.as_bytes(),
                    audience: Audience::Readers(stream),
                    ..Post::default()
                });
            }
        }
        old = new;
    }
    std::future::pending().await
}

fn actions_between<'a>(old: &'a Catalog, new: &'a Catalog) -> Vec<(&'a str, StreamAction)> {
    let mut actions = Vec::new();
    for (name, stream) in &old.by_name {
        if !new.by_id.contains_key(&stream.id()) {
            actions.push((name.as_str(), StreamAction::Deleted));
        }
    }
    for (name, stream) in &new.by_name {
        match old
            .by_name
            .get(name)
            .filter(|earlier| earlier.id() == stream.id())
        {
            None => actions.push((name, StreamAction::Created)),
            Some(earlier) if Arc::ptr_eq(earlier, stream) => {}
            Some(earlier) if earlier.record.config == stream.record.config => {}
            Some(_) => actions.push((name, StreamAction::Updated)),
        }
    }
    actions
}
