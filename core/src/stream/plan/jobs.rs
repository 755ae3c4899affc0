//! Works on a stream's [`Job`]: a removal that may take several log entries.

use crate::{
    machine::Damage,
    stream::{
        Seq,
        head::{Job, Work},
        kv,
        state::Stream,
    },
};

/// Works on the job, if there is one, until the plan is overdrawn. Returns the job once it is done.
pub(super) fn advance(stream: &mut Stream<'_>) -> Result<Option<Job>, Damage> {
    let Stream { cx, store, .. } = stream;
    let Some(mut job) = store.take_job() else {
        return Ok(None);
    };
    let mut removed = 0;
    // Expiry is left to the timers, which hold up nobody. But the reply to an edit promises that
    // the new `max_age` is in force.
    let awaits_expiry = job.is_of_edit();

    while let Some(work) = &mut job.work
        && !cx.draft.is_overdrawn()
    {
        let goes_on = match work {
            Work::Purge(purge) => {
                let messages_before = store.messages.totals().messages;
                let goes_on = store.purge_once(cx, purge)?;
                if job.counts {
                    removed += messages_before - store.messages.totals().messages;
                }
                goes_on
            }
            Work::PurgeMeters(purge) => store.meters.purge_some(cx, purge)?,
            Work::TrimSubjects { after } => store.trim_some_subjects(cx, after)?,
            Work::Release(range) => store.release_once(cx, range)?,
            Work::DeleteKeys(range) => kv::range::delete_some(cx, store, range, &mut removed)?,
            Work::Trim => store.trim_once(cx)? || (awaits_expiry && store.expire_once(cx)?),
        };
        if !goes_on {
            // Every job ends by bringing the stream within its limits.
            job.work = match work {
                Work::Trim => None,
                Work::PurgeMeters(purge) => Job::purge(&purge.filter, Seq::MAX, 0).work,
                _ => Some(Work::Trim),
            };
        }
    }

    job.add_removed(removed);
    if job.work.is_some() {
        store.start_job(job);
        return Ok(None);
    }
    Ok(Some(job))
}
