//! The commands that store and remove links to other clusters.

use prost::Message;
use tallystream_proto::v1::{CreateLinkRequest, Error, Reason};

use super::Planner;
use crate::cluster::metadata::{
    checks::link_not_found,
    records::users_of,
    tables::{LINK, named_key},
};

const LINKS_MAX: usize = 256;

impl Planner {
    pub fn put_link(&mut self, request: &CreateLinkRequest) -> Result<(), Error> {
        let link = request.link.clone().unwrap_or_default();
        match self.records.links.get(&link.name) {
            Some(existing) if *existing == link => return Ok(()),
            Some(_) if !request.replace => {
                return Err(Reason::LinkExists
                    .because(format!("link {} exists, with other settings", link.name)));
            }
            None if self.records.links.len() >= LINKS_MAX => {
                return Err(
                    Reason::BadRequest.because(format!("a cluster has at most {LINKS_MAX} links"))
                );
            }
            _ => {}
        }
        self.changes.set(
            named_key(LINK, &link.name),
            Some(link.encode_to_vec().into()),
        );
        self.records.links.insert(link.name.clone(), link);
        Ok(())
    }

    pub fn remove_link(&mut self, name: &str) -> Result<(), Error> {
        if let Some(user) = users_of(name, self.records.streams()).first() {
            return Err(Reason::LinkInUse.because(format!(
                "stream {user} uses link {name}; edit or delete that first"
            )));
        }
        self.records
            .links
            .remove(name)
            .ok_or_else(|| link_not_found(name))?;
        self.changes.set(named_key(LINK, name), None);
        Ok(())
    }
}
