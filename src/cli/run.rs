//! `ippmspec run`.

use super::console::{self, Activity};
use super::credentials::KeyOptions;
use super::invocation::Invocation;
use super::options::{Format, NetworkOptions, RunOptions};
use super::publish::{Publisher, ReportOptions};
use super::sweep::SweepOptions;
use super::target::TargetOption;
use super::{Status, sources};
use crate::capture::{Dissector, Tap};
use crate::conformance::{Mode, Side};
use crate::keys::{Key, Keyring};
use crate::report::Report;
use crate::scenario::{BUILT_IN, Live, Peer, Scenario};
use crate::suite::Selection;
use crate::text;
use crate::time::Span;
use anyhow::{Context, Error, Result, bail};
use rayon::prelude::*;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  ippmspec run
  ippmspec run lossy.toml --seed 3 --pcap lossy.pcapng --verbose
  ippmspec run regressions/ --seeds 1000 --shard 1/4 --junit results.xml
  ippmspec run conf-sender.toml --server 192.0.2.1")]
pub struct Arguments {
    /// Scenario files, or folders of them [default: the built-in scenarios]
    #[arg(value_name = "FILE or DIR")]
    paths: Vec<PathBuf>,
    /// Use this mode in place of each scenario's own
    #[arg(long)]
    mode: Option<Mode>,
    /// Run against this real server; repeat it for a test that takes several
    #[arg(long, value_name = "HOST[:PORT]", conflicts_with_all = ["listen", "seeds"])]
    server: Vec<String>,
    /// Run against the real client that comes to this address
    #[arg(long, value_name = "ADDR", conflicts_with = "seeds")]
    listen: Option<String>,
    /// Start that client with this shell command, as for `check`
    #[arg(long, value_name = "CMD", conflicts_with = "server")]
    exec: Option<String>,
    /// How long to wait for that client [default: 10min, or 15s with --exec]
    #[arg(long, value_name = "TIME", value_parser = Span::positive)]
    wait: Option<Span>,
    /// Simulate even a scenario that names a real peer
    #[arg(long, conflicts_with_all = ["server", "listen", "exec"])]
    sim: bool,
    #[command(flatten)]
    target: TargetOption,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    sweep: SweepOptions,
    #[command(flatten)]
    keys: KeyOptions,
    #[command(flatten)]
    network: NetworkOptions,
    #[command(flatten)]
    run: RunOptions,
    #[command(flatten)]
    report: ReportOptions,
}

pub fn run(arguments: Arguments, invocation: &Invocation) -> Result<Status> {
    let (scenarios, key) = (arguments.scenarios()?, arguments.keys.one()?);
    for scenario in &scenarios {
        let Some((real, _)) = arguments.peer(scenario) else { continue };
        scenario
            .check_live(real, key.is_some())
            .map_err(|mistake| scenario.document.locate(mistake))?;
        if arguments.sweep.seeds.is_some() {
            bail!("{} names a real peer; add --sim to sweep it", scenario.document.name);
        }
    }
    if arguments.sweep.dry_run {
        return arguments.list(&scenarios);
    } else if arguments.run.pcap.is_some() && scenarios.len() > 1 {
        bail!("--pcap records one scenario, and {} were named", scenarios.len());
    }
    let (publisher, activity) = (arguments.report.open(invocation)?, Activity::new(String::new()));
    let job =
        Job { arguments: &arguments, invocation, publisher: &publisher, activity: &activity, key };
    let simulate = |scenario: &Scenario| {
        arguments.peer(scenario).is_none().then(|| job.simulate(scenario)).transpose()
    };
    let simulated: Vec<Result<Option<Report>>> =
        arguments.sweep.on_cores(|| scenarios.par_iter().map(simulate).collect())?;
    let mut report = Report::new("run");
    for (scenario, simulated) in scenarios.iter().zip(simulated) {
        match simulated? {
            Some(own) => report.absorb(own),
            None if report.incomplete.is_some() => {}
            None => match job.run_live(scenario) {
                Ok(own) => report.absorb(own),
                Err(error) if report.scenarios.is_empty() => return Err(error),
                Err(error) => report.incomplete = Some(format!("{error:#}")),
            },
        }
    }
    drop(activity);
    publisher.publish(report)
}

impl Arguments {
    fn scenarios(&self) -> Result<Vec<Scenario>> {
        let (mut scenarios, mut taken) = (Vec::new(), BTreeSet::new());
        let mut documents = sources::gather(&self.paths, &BUILT_IN)?;
        let parse = |document, mode| {
            Scenario::parse(document, mode).map_err(|mistake| document.locate(mistake))
        };
        for document in &mut documents {
            let mut scenario = parse(document, None)?;
            if !taken.insert(scenario.name.clone()) {
                scenario.name = format!("{} ({})", scenario.name, document.name);
            }
            scenarios.push(scenario);
        }
        let all: Vec<String> = scenarios.iter().flat_map(names).collect();
        self.selection.check(&all, "scenario").map_err(Error::msg)?;
        scenarios.retain(|each| {
            self.selection.selects(&names(each)) && !self.selection.excludes(&names(each))
        });
        if scenarios.is_empty() {
            bail!("--exclude leaves no scenario");
        }
        let ours =
            scenarios.into_iter().enumerate().filter(|&(place, _)| self.selection.has_place(place));
        let with_mode = |(_, scenario): (usize, Scenario)| match self.mode {
            None => Ok(scenario),
            mode => match Scenario::parse(&scenario.document, mode) {
                Ok(changed) => Ok(changed.named(scenario.name)),
                Err(mistake) => Err(scenario.document.locate(mistake).into()),
            },
        };
        ours.map(with_mode).collect()
    }

    /// The side that is real, and the addresses of the servers.
    fn peer(&self, scenario: &Scenario) -> Option<(Side, Vec<String>)> {
        match (&self.listen, &self.server[..]) {
            (Some(listen), _) => Some((Side::Client, vec![listen.clone()])),
            (_, [_, ..]) => Some((Side::Server, self.server.clone())),
            _ => scenario
                .peer
                .clone()
                .filter(|_| !self.sim)
                .map(|(side, address)| (side, vec![address])),
        }
    }

    fn list(&self, scenarios: &[Scenario]) -> Result<Status> {
        let entry = |scenario: &Scenario| {
            let peer = self
                .peer(scenario)
                .map(|(side, addresses)| format!("{side} at {}", text::list(addresses)));
            serde_json::json!({ "file": scenario.document.name, "name": scenario.name, "peer": peer })
        };
        let line = |scenario: &Scenario| {
            let peer = entry(scenario)["peer"]
                .as_str()
                .map_or(String::new(), |peer| format!(", against the real {peer}"));
            text::printable(&format!("{}{peer}", scenario.document.name)) + "\n"
        };
        match self.report.format {
            Format::Text => console::print(&scenarios.iter().map(line).collect::<String>())?,
            Format::Json => console::print_json(
                &serde_json::json!({ "schema": 1, "scenarios": scenarios.iter().map(entry).collect::<Vec<_>>() }),
            )?,
        }
        Ok(Status::Passed)
    }
}

/// What a pattern can pick a scenario by.
fn names(scenario: &Scenario) -> Vec<String> {
    let file = &scenario.document.name;
    let stem = Path::new(file).file_stem().unwrap_or_default().to_string_lossy();
    [
        file,
        file.trim_end_matches(".toml"),
        &stem,
        &scenario.name,
        scenario.protocol.name,
        scenario.dialect.name,
    ]
    .map(str::to_owned)
    .to_vec()
}

struct Job<'a> {
    arguments: &'a Arguments,
    invocation: &'a Invocation,
    publisher: &'a Publisher<'a>,
    activity: &'a Activity,
    key: Option<Key>,
}

impl Job<'_> {
    fn replay_command(&self, scenario: &Scenario, seed: u64) -> String {
        let (file, seed) = (scenario.document.name.as_str(), seed.to_string());
        let more = ["--select", file, "--seed", &seed];
        let is_built_in = self.arguments.paths.is_empty();
        self.invocation.repeat(
            &["paths", "select", "exclude", "shard", "seed", "seeds"],
            &more[usize::from(!is_built_in)..],
        )
    }

    fn simulate(&self, scenario: &Scenario) -> Result<Report> {
        let key = self.key.clone().unwrap_or_else(Key::simulated);
        let replay = |scenario: &Scenario, seed: u64| {
            scenario.replay(seed, &key, None).map(|report| self.publisher.judge(report))
        };
        let first = self.arguments.run.seed.unwrap_or(scenario.seed);
        let (seed, sweep) = self.arguments.sweep.sweep(first, |seed| {
            self.activity
                .show(format!("{}, seed {seed}", text::printable(&scenario.document.name)));
            replay(scenario, seed)
        })?;
        self.activity.show(text::printable(&scenario.document.name));
        let spool = self.publisher.spool()?;
        let mut report = self.publisher.judge(scenario.replay(
            seed,
            &key,
            self.arguments.run.writer(&spool)?,
        )?);
        spool.attach(&mut report, &key.clone().into())?;
        report.scenarios[0].replay = self.replay_command(scenario, seed);
        if let Some(mut sweep) = sweep {
            let mut seeds = (0..sweep.seeds).map(|offset| first.wrapping_add(offset));
            let passes = seeds.find(|seed| sweep.failed_seeds.binary_search(seed).is_err());
            let shrunk = scenario
                .shrink((seed, &report), passes, |smaller, seed| replay(smaller, seed).ok());
            sweep.replay = self.replay_command(scenario, seed);
            (report.scenarios[0].sweep, report.scenarios[0].shrunk) = (Some(sweep), shrunk);
        }
        Ok(report)
    }

    fn run_live(&self, scenario: &Scenario) -> Result<Report> {
        let Arguments { network, run, exec, wait, .. } = self.arguments;
        let (real, addresses) = self.arguments.peer(scenario).context("no peer was named")?;
        let (protocol, port) = (scenario.protocol, scenario.dialect.port);
        let (keys, spool) =
            (self.key.clone().map(Keyring::from).unwrap_or_default(), self.publisher.spool()?);
        let mut host = network
            .host(Tap::new(Some(Dissector::new(&[protocol], &keys)), run.writer(&spool)?))?;
        self.activity.show(text::printable(&scenario.document.name));
        let peer = match real {
            Side::Server => Peer::Servers(
                addresses.iter().map(|each| network.resolve(each, port)).collect::<Result<_>>()?,
            ),
            Side::Client => {
                let listen = network.listen(&mut host, &addresses[0], protocol.transport, port)?;
                if exec.is_none() {
                    self.activity.note(&format!(
                        "{}: listening on {listen}; start the client",
                        text::printable(&scenario.name)
                    ));
                }
                let wait = wait.unwrap_or(Span::secs(if exec.is_some() { 15 } else { 600 }));
                Peer::Client { listen, exec: exec.clone(), wait }
            }
        };
        let seed = run.seed.unwrap_or(scenario.seed);
        let mut report = scenario
            .run_live(seed, Live { host, peer, keys: keys.clone(), rng: run.live_rng()? })?;
        spool.attach(&mut report, &keys)?;
        report.scenarios[0].replay = self.replay_command(scenario, seed);
        Ok(report)
    }
}
