//! The filters of all runs, as memory holds them.
//!
//! The filters take hundreds of megabytes, so each look at one is a cache miss, which costs a tenth
//! of a whole write. A look at each run's filter would make writes slower with every run. So the
//! filters of runs that have the same seed, which are those of one leader, are interleaved in a
//! [`Bank`]. There the same cell of all those runs lies in one place.

use std::{collections::BTreeMap, ops::Range};

use super::{
    hints::{IdHash, SHARDS},
    run::{Filter, RunShard, cell_of, fingerprint_of},
};

/// The most runs in one bank. To add or remove one copies the whole bank.
const BANK_RUNS_MAX: usize = 16;

/// A hint in a run that may be for the id that was looked up.
pub struct Candidate {
    pub shard: RunShard,
    pub first_row: u64,
    /// Its place among the hints of that shard.
    pub place: usize,
    /// The id's hash under that run's seed.
    pub bits: u32,
}

/// What a bank knows of one of its runs.
struct BankedRun {
    end_row: u64,
    first_row: u64,
    cell_sizes: Box<[u16]>,
}

/// The filters of one shard, of several runs that have the same seed and number of cells.
struct Bank {
    runs: Vec<BankedRun>,
    /// Where each cell begins in `fingerprints`, and then where the last one ends.
    cell_starts: Vec<usize>,
    /// Cell after cell, and within each cell run after run.
    fingerprints: Vec<[u8; 2]>,
}

impl Bank {
    fn new(cell_count: usize) -> Self {
        Self {
            runs: Vec::new(),
            cell_starts: vec![0; cell_count + 1],
            fingerprints: Vec::new(),
        }
    }

    fn cell_count(&self) -> usize {
        self.cell_starts.len() - 1
    }

    fn cell(&self, cell: usize) -> &[[u8; 2]] {
        &self.fingerprints[self.cell_starts[cell]..self.cell_starts[cell + 1]]
    }

    /// The places of each run's fingerprints within `cell`.
    fn parts_of(&self, cell: usize) -> impl Iterator<Item = (&BankedRun, Range<usize>)> {
        self.runs.iter().scan(0, move |end, run| {
            let start = *end;
            *end += usize::from(run.cell_sizes[cell]);
            Some((run, start..*end))
        })
    }

    /// The bank's cells and fingerprints, if each cell consists of the two parts that `parts` gives
    /// for it.
    fn rebuilt<'a>(
        &self,
        fingerprint_count: usize,
        mut parts: impl FnMut(usize) -> [&'a [[u8; 2]]; 2],
    ) -> (Vec<usize>, Vec<[u8; 2]>) {
        let mut cell_starts = Vec::with_capacity(self.cell_starts.len());
        let mut fingerprints = Vec::with_capacity(fingerprint_count);
        cell_starts.push(0);
        for cell in 0..self.cell_count() {
            for part in parts(cell) {
                fingerprints.extend_from_slice(part);
            }
            cell_starts.push(fingerprints.len());
        }
        (cell_starts, fingerprints)
    }

    fn add(&mut self, end_row: u64, filter: Filter<'_>) {
        let mut rest = filter.fingerprints;
        let count = self.fingerprints.len() + rest.len();
        (self.cell_starts, self.fingerprints) = self.rebuilt(count, |cell| {
            let added;
            (added, rest) = rest.split_at(filter.cell_sizes[cell].into());
            [self.cell(cell), added]
        });
        self.runs.push(BankedRun {
            end_row,
            first_row: filter.first_row,
            cell_sizes: filter.cell_sizes.into(),
        });
    }

    fn remove(&mut self, end_row: u64) {
        let Some(place) = self.runs.iter().position(|run| run.end_row == end_row) else {
            return;
        };
        (self.cell_starts, self.fingerprints) = self.rebuilt(self.fingerprints.len(), |cell| {
            let removed = self
                .parts_of(cell)
                .nth(place)
                .map_or(0..0, |(_, part)| part);
            [
                &self.cell(cell)[..removed.start],
                &self.cell(cell)[removed.end..],
            ]
        });
        self.runs.remove(place);
    }

    fn search(&self, hash: IdHash, candidates: &mut Vec<Candidate>) {
        let cell = cell_of(hash.bits, self.cell_count());
        let wanted = fingerprint_of(hash.bits);
        let is_wanted = |fingerprint: &[u8; 2]| u16::from_le_bytes(*fingerprint) == wanted;
        let fingerprints = self.cell(cell);
        // Nearly always there is none. A loop that never ends early finds that out fastest, because
        // it compares many at once.
        if !fingerprints
            .iter()
            .fold(false, |has_any, next| has_any | is_wanted(next))
        {
            return;
        }

        for (run, part) in self.parts_of(cell) {
            let in_earlier_cells = run.cell_sizes[..cell].iter().copied().map(usize::from);
            for (offset, fingerprint) in fingerprints[part].iter().enumerate() {
                if is_wanted(fingerprint) {
                    candidates.push(Candidate {
                        shard: RunShard {
                            end_row: run.end_row,
                            shard: hash.shard as u8,
                        },
                        first_row: run.first_row,
                        place: in_earlier_cells.clone().sum::<usize>() + offset,
                        bits: hash.bits,
                    });
                }
            }
        }
    }
}

#[derive(Default)]
pub struct Filters {
    /// For each seed, the banks of each shard.
    by_seed: BTreeMap<u64, Vec<Vec<Bank>>>,
}

impl Filters {
    /// Adds the filter of `shard`, in place of any that it had.
    pub fn insert(&mut self, shard: RunShard, filter: Filter<'_>) {
        self.remove(shard);
        let shards = self.by_seed.entry(filter.seed).or_default();
        shards.resize_with(SHARDS, Vec::new);
        let banks = &mut shards[usize::from(shard.shard)];

        let cell_count = filter.cell_sizes.len();
        let has_room =
            |bank: &mut Bank| bank.runs.len() < BANK_RUNS_MAX && bank.cell_count() == cell_count;
        let mut bank = banks
            .pop_if(has_room)
            .unwrap_or_else(|| Bank::new(cell_count));
        bank.add(shard.end_row, filter);
        banks.push(bank);
    }

    pub fn remove(&mut self, shard: RunShard) {
        self.by_seed.retain(|_, shards| {
            shards[usize::from(shard.shard)].retain_mut(|bank| {
                bank.remove(shard.end_row);
                !bank.runs.is_empty()
            });
            shards.iter().any(|banks| !banks.is_empty())
        });
    }

    /// The hints, in any run, that may be for `id`.
    pub fn candidates(&self, id: &[u8]) -> Vec<Candidate> {
        let mut candidates = Vec::new();
        for (seed, shards) in &self.by_seed {
            let hash = IdHash::of(id, *seed);
            for bank in &shards[hash.shard] {
                bank.search(hash, &mut candidates);
            }
        }
        candidates
    }
}
