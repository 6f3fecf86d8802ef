//! `ippmspec run`.

use super::console::Activity;
use super::credentials::KeyOptions;
use super::options::{ReportOptions, RunOptions};
use super::{Status, sources};
use crate::conformance::Mode;
use crate::keys::Key;
use crate::report::Report;
use crate::scenario::{BUILT_IN, Scenario};
use anyhow::{Context, Error, Result, bail};
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  ippmspec run
  ippmspec run lossy.toml --seed 3 --pcap lossy.pcapng --verbose")]
pub struct Arguments {
    /// Scenario files, or folders of them [default: the built-in scenarios]
    #[arg(value_name = "FILE or DIR")]
    paths: Vec<PathBuf>,
    /// Use this mode in place of each scenario's own
    #[arg(long)]
    mode: Option<Mode>,
    #[command(flatten)]
    keys: KeyOptions,
    #[command(flatten)]
    run: RunOptions,
    #[command(flatten)]
    report: ReportOptions,
}

pub fn run(arguments: Arguments) -> Result<Status> {
    let (publisher, key) =
        (arguments.report.open()?, arguments.keys.one()?.unwrap_or_else(Key::simulated));
    let mut scenarios: Vec<(PathBuf, Scenario)> = Vec::new();
    for source in sources::gather(&arguments.paths, &BUILT_IN)? {
        let place = source.path.display().to_string();
        let mut scenario =
            Scenario::parse(&source.text, &place).map_err(Error::msg).context(place.clone())?;
        scenario.seed = arguments.run.seed.unwrap_or(scenario.seed);
        scenario.mode = scenario
            .dialect
            .check_mode(arguments.mode.unwrap_or(scenario.mode))
            .map_err(Error::msg)
            .context(place.clone())?;
        if scenarios.iter().any(|(_, other)| other.name == scenario.name) {
            scenario.name = format!("{} ({place})", scenario.name);
        }
        scenarios.push((source.path, scenario));
    }
    if arguments.run.pcap.is_some() && scenarios.len() > 1 {
        bail!("--pcap records one scenario, and {} were named", scenarios.len());
    }
    let (activity, mut report) = (Activity::new(String::new()), Report::new("run"));
    for (path, scenario) in scenarios {
        activity.show(path.display().to_string());
        scenario
            .replay(&key, arguments.run.writer()?, &mut report)
            .with_context(|| path.display().to_string())?;
    }
    drop(activity);
    publisher.publish(report)
}
