//! The page tokens of listings that can catch up with the writes made meanwhile.
//!
//! A token is the subject after which to go on. In a consistent listing, a space and the stream's last sequence at the
//! first page follow. Once the subjects are through, only that sequence is left, and it rises with each further page.

use tallystream_proto::peer::{Answer, Subjects};

use crate::stream::Seq;

/// A page of items that the service puts together ends here, well below what a default gRPC client reads.
const PAGE_BYTES_MAX: usize = tallystream_proto::DEFAULT_RESPONSE_BYTES_MAX / 2;

#[derive(Clone, Copy, Default)]
pub struct Place<'a> {
    after: &'a str,
    since: Option<Seq>,
}

impl<'a> Place<'a> {
    pub fn of(token: &'a str) -> Self {
        let (after, since) = token.split_once(' ').unwrap_or((token, ""));
        Self { after, since: since.parse().ok() }
    }

    fn changed_after(self) -> Option<Seq> {
        self.since.filter(|_| self.after.is_empty())
    }

    pub fn is_catching_up(self) -> bool {
        self.changed_after().is_some()
    }

    pub fn subjects(self) -> Subjects {
        Subjects { after: self.after.to_owned(), changed_after: self.changed_after(), ..Subjects::default() }
    }

    /// The token of the page after `answer`, if there is one.
    pub fn next(self, answer: &Answer, consistent: bool) -> Option<String> {
        match (&answer.next_after, self.since) {
            _ if self.is_catching_up() => answer.next_seq.map(|next| format!(" {}", next - 1)),
            (Some(after), since) if consistent => Some(format!("{after} {}", since.unwrap_or(answer.last_seq))),
            (None, Some(since)) if since != answer.last_seq => Some(format!(" {since}")),
            (after, _) => after.clone(),
        }
    }
}

/// How many items of these encoded sizes, from the first on, a page takes. It takes one at least.
pub fn fitting_count(sizes: impl Iterator<Item = usize>) -> usize {
    let mut total = 0;
    let fits = |size: &usize| {
        let is_first = total == 0;
        total += size;
        is_first || total <= PAGE_BYTES_MAX
    };
    sizes.take_while(fits).count()
}
