//! The commands that store and remove links to other clusters.

use prost::Message;
use tallystream_proto::v1::{CreateLinkRequest, Error, Reason};

use super::Planner;
use crate::cluster::metadata::{
    checks::link_not_found,
    records::users_of,
    tables::{LINK, named_key},
};

/// The most links that a cluster has.
const LINKS_MAX: usize = 256;

impl Planner {
    /// Stores a link. One that exists with other settings is replaced only if the request says so.
    pub fn put_link(&mut self, request: &CreateLinkRequest) -> Result<(), Error> {
        let link = request.link.clone().unwrap_or_default();
        match self.records.links.get(&link.name) {
            Some(existing) if *existing == link => return Ok(()),
            Some(_) if !request.replace => {
                let message = format!("link {} exists, with other settings", link.name);
                return Err(Reason::LinkExists.because(message));
            }
            None if self.records.links.len() >= LINKS_MAX => {
                let message = format!("a cluster has at most {LINKS_MAX} links");
                return Err(Reason::BadRequest.because(message));
            }
            _ => {}
        }

        let row = link.encode_to_vec().into();
        self.changes.set(named_key(LINK, &link.name), Some(row));
        self.records.links.insert(link.name.clone(), link);
        Ok(())
    }

    /// Removes a link, unless a stream uses it.
    pub fn remove_link(&mut self, name: &str) -> Result<(), Error> {
        if let Some(user) = users_of(name, self.records.streams()).first() {
            let message = format!("stream {user} uses link {name}; edit or delete that first");
            return Err(Reason::LinkInUse.because(message));
        }

        if self.records.links.remove(name).is_none() {
            return Err(link_not_found(name));
        }
        self.changes.set(named_key(LINK, name), None);
        Ok(())
    }
}
