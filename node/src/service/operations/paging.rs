//! The page tokens of listings that can catch up with the writes made meanwhile.
//!
//! A token is the subject after which to go on. In a consistent listing, a space and the stream's
//! last sequence at the first page follow. Once the subjects are through, only that sequence is
//! left, and it rises with each further page.

use tallystream_core::stream::{
    Seq,
    calls::{KeyPage, SubjectPage},
};
use tallystream_proto::peer::Subjects;

/// A page of items that the service puts together ends here, well below what a default gRPC client
/// reads.
const PAGE_BYTES_MAX: usize = tallystream_proto::DEFAULT_RESPONSE_BYTES_MAX / 2;

/// Where a page of subjects or of keys has ended.
pub struct PageEnd<'a> {
    next_after: Option<&'a str>,
    next_seq: Option<Seq>,
    last_seq: Seq,
}

impl<'a> PageEnd<'a> {
    pub fn of_subjects(page: &'a SubjectPage) -> Self {
        Self {
            next_after: page.next_after.as_deref(),
            next_seq: page.next_seq,
            last_seq: page.last_seq,
        }
    }

    pub fn of_keys(page: &'a KeyPage) -> Self {
        Self {
            next_after: page.next_after.as_deref(),
            next_seq: page.next_seq,
            last_seq: page.last_seq,
        }
    }
}

/// A decoded page token: where a listing goes on.
#[derive(Clone, Copy, Default)]
pub struct Place<'a> {
    /// The subject after which to go on. It is empty at the start, and while catching up.
    after: &'a str,
    /// In a consistent listing, the sequence after which changes are still to be listed.
    since: Option<Seq>,
}

impl<'a> Place<'a> {
    pub fn of(token: &'a str) -> Self {
        let (after, since) = token.split_once(' ').unwrap_or((token, ""));
        Self {
            after,
            since: since.parse().ok().map(Seq),
        }
    }

    fn changed_after(self) -> Option<Seq> {
        self.since.filter(|_| self.after.is_empty())
    }

    /// Whether the listing is through the subjects, and lists what has changed meanwhile.
    pub fn is_catching_up(self) -> bool {
        self.changed_after().is_some()
    }

    /// The query for the page that begins here.
    pub fn subjects(self) -> Subjects {
        Subjects {
            after: self.after.to_owned(),
            changed_after: self.changed_after().map(|seq| seq.0),
            ..Subjects::default()
        }
    }

    /// The token of the page after the one with this `end`, if there is one.
    pub fn next(self, end: PageEnd<'_>, consistent: bool) -> Option<String> {
        if self.is_catching_up() {
            return end.next_seq.map(|next| format!(" {}", next.previous()));
        }

        match (end.next_after, self.since) {
            (Some(after), since) if consistent => {
                Some(format!("{after} {}", since.unwrap_or(end.last_seq)))
            }
            (Some(after), _) => Some(after.to_owned()),
            // The subjects are through, but the stream has changed since the first page.
            (None, Some(since)) if since != end.last_seq => Some(format!(" {since}")),
            (None, _) => None,
        }
    }
}

/// How many items of these encoded sizes, from the first on, a page takes. It takes one at least.
pub fn fitting_count(sizes: impl Iterator<Item = usize>) -> usize {
    let mut count = 0;
    let mut total = 0;
    for size in sizes {
        let is_first = total == 0;
        total += size;
        if !is_first && total > PAGE_BYTES_MAX {
            break;
        }
        count += 1;
    }
    count
}
