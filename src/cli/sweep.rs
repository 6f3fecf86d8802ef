//! Simulated runs on several cores, and with many seeds.

use crate::limits;
use crate::report::{Report, Sweep};
use anyhow::{Context, Result};
use rayon::prelude::*;
use std::num::NonZeroUsize;

#[derive(clap::Args)]
#[command(next_help_heading = "Selection")]
pub struct SweepOptions {
    /// List what would be run, and send nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Simulate with this many seeds, from --seed on, and report the first that fails
    #[arg(long, value_name = "N", conflicts_with = "pcap", value_parser = clap::value_parser!(u64).range(1..=limits::SWEEP_SEEDS))]
    pub seeds: Option<u64>,
    /// How much to run at once: simulations [default: one for each core], or cases against a server [default: 1]
    #[arg(short, long, value_name = "N")]
    pub jobs: Option<NonZeroUsize>,
}

impl SweepOptions {
    /// Runs `work`, whose parallel iterators then use as many threads as were asked for.
    pub fn on_cores<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<T> {
        let threads = self.jobs.map_or(0, |jobs| jobs.get().min(limits::JOBS));
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build();
        Ok(pool.context("cannot start the worker threads")?.install(work))
    }

    /// The seed to report and, if there are several, how they fared.
    pub fn sweep(
        &self,
        first_seed: u64,
        run: impl Fn(u64) -> Result<Report> + Sync,
    ) -> Result<(u64, Option<Sweep>)> {
        let Some(seeds) = self.seeds else { return Ok((first_seed, None)) };
        let failure = |offset: u64| {
            let seed = first_seed.wrapping_add(offset);
            let report = run(seed).with_context(|| format!("with seed {seed}"));
            report.map(|report| report.failures().next().map(|_| seed)).transpose()
        };
        let failed_seeds: Vec<u64> =
            (0..seeds).into_par_iter().filter_map(failure).collect::<Result<_>>()?;
        let seed = failed_seeds.first().copied().unwrap_or(first_seed);
        Ok((seed, Some(Sweep { first_seed, seeds, failed_seeds, replay: String::new() })))
    }
}
