//! The table of everything in a stream that falls due with time.

use super::Planner;
use crate::{
    machine::{
        Damage, Draft, Timestamp,
        timers::{Slice, Timed, Timer},
    },
    stream::state::Stream,
};

impl Timed for Planner<'_> {
    fn now(&self) -> Timestamp {
        self.stream.cx.now
    }

    fn draft(&self) -> &Draft<'_> {
        &self.stream.cx.draft
    }
}

/// The slice for steps that each change several rows, as a write does.
const SMALL: Slice = Slice::Steps(128);
/// The slice for steps that mostly change the same few rows.
const LARGE: Slice = Slice::Steps(1024);

/// The timers run in this order, before a plan takes any command.
pub(super) fn table<'a>() -> [Timer<Planner<'a>>; 12] {
    [
        // A bucket frees the removed revisions that watches have had their time to read.
        Timer {
            due: |Planner { stream, .. }| stream.store.messages.fresh_block_due(&stream.cx.draft),
            step: |Planner { stream, .. }| {
                stream.store.messages.age_fresh_block(&mut stream.cx.draft)
            },
            slice: SMALL,
        },
        // A key's or a message's own TTL ends.
        Timer {
            due: |Planner { stream, .. }| Ok(stream.store.ttl_due()),
            step: |Planner { stream, .. }| stream.store.end_one_ttl(&mut stream.cx).map(drop),
            slice: SMALL,
        },
        // A hold reaches its deadline.
        Timer {
            due: |Planner { stream, .. }| Ok(stream.holds.expiry_due()),
            step: |Planner { stream, .. }| stream.holder().expire_one(),
            slice: SMALL,
        },
        // A hold that has ended is forgotten.
        Timer {
            due: |Planner { stream, .. }| Ok(stream.holds.forgetting_due(&stream.cx)),
            step: |Planner { stream, .. }| stream.holds.forget_some(&mut stream.cx),
            slice: SMALL,
        },
        // A window's total is no longer kept.
        Timer {
            due: |Planner { stream, .. }| Ok(stream.store.meters.total_expiry_due()),
            step: |Planner { stream, .. }| stream.store.expire_totals(&mut stream.cx),
            slice: SMALL,
        },
        // A rate's bucket is full again.
        Timer {
            due: |Planner { stream, .. }| Ok(stream.store.meters.refill_due()),
            step: |Planner { stream, .. }| stream.store.meters.drop_full_buckets(&mut stream.cx),
            slice: SMALL,
        },
        // The oldest message reaches `max_age`.
        Timer {
            due: |Planner { stream, .. }| stream.store.max_age_due(&stream.cx),
            step: |Planner { stream, .. }| stream.store.expire_oldest(&mut stream.cx),
            slice: LARGE,
        },
        // Message ids leave the duplicate window.
        Timer {
            due: |Planner { stream, .. }| Ok(stream.message_ids.expiry_due()),
            step: |Planner { stream, .. }| stream.message_ids.expire_first_row(&mut stream.cx),
            slice: SMALL,
        },
        // A run of the index of ids has left it too.
        Timer {
            due: |Planner { stream, .. }| Ok(stream.message_ids.run_expiry_due()),
            step: |Planner { stream, .. }| stream.message_ids.shrink_oldest_run(&mut stream.cx),
            slice: Slice::OneStep,
        },
        // The index of ids has outgrown its memory.
        Timer {
            due: |Planner { stream, index, .. }| {
                Ok(stream.message_ids.spill_due(&stream.cx, index))
            },
            step: |Planner { stream, index, .. }| {
                stream.message_ids.spill_one_shard(&mut stream.cx, index);
                Ok(())
            },
            slice: Slice::OneStep,
        },
        // Idle producers are forgotten.
        Timer {
            due: |Planner { stream, .. }| Ok(stream.producers.sweep_due()),
            step: |Planner { stream, .. }| stream.producers.sweep(&mut stream.cx),
            slice: Slice::OneStep,
        },
        // Consumers without a reader expire, and last deliveries time out.
        Timer {
            due: |Planner { stream, .. }| Ok(stream.store.consumers.sweep_due()),
            step: sweep_consumers,
            slice: Slice::OneStep,
        },
    ]
}

fn sweep_consumers(planner: &mut Planner<'_>) -> Result<(), Damage> {
    let leading_since = planner.leading_since;
    let Stream { cx, store, .. } = &mut planner.stream;
    let released = store.consumers.sweep(cx, &store.messages, leading_since)?;
    store.release(cx, released)
}
