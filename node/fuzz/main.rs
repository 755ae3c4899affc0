//! Runs the target that `FUZZ_TARGET` names under libFuzzer. `scripts/fuzz` builds this.

#![no_main]

use std::sync::LazyLock;

use tallystream::fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    TARGETS
        .iter()
        .find(|target| target.name == name)
        .expect("FUZZ_TARGET names a target")
});

libfuzzer_sys::fuzz_target!(
    init: for (nth, sample) in (TARGET.samples)().into_iter().enumerate() {
        std::fs::write(format!("corpus/sample-{nth}"), sample).expect("the corpus can be written");
    },
    |input: &[u8]| (TARGET.check)(input)
);
