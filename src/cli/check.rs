//! `ippmspec check`.

use super::Status;
use super::console::{self, Activity};
use super::credentials::KeyOptions;
use super::invocation::Invocation;
use super::options::{Format, NetworkOptions, PathOptions, ProtocolOptions, RunOptions};
use super::publish::{Publisher, ReportOptions, Spool};
use super::sweep::SweepOptions;
use super::target::TargetOption;
use crate::capture::Dissector;
use crate::conformance::{Ledger, Side};
use crate::keys::{Key, Keyring};
use crate::rate::Rate;
use crate::report::{CaseOutcome, CaseRecord, Report, Sweep};

use crate::suite::{self, LiveStage, Selection, SimOptions, Subject, Suite};
use crate::time::Span;
use crate::{limits, text};
use anyhow::{Error, Result, bail};

/// How long the first client is waited for when the user has to start it.
const FIRST_CLIENT: Span = Span::secs(600);

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("peer").required(true), after_help = "Examples:
  ippmspec check twamp 192.0.2.1 --keys lab.pfs --pcap evidence.pcapng
  ippmspec check twamp --listen 127.0.0.1:8620 --exec 'twping -c 10 -i 0.05 -L 1 {addr}'
  ippmspec check udpst --listen 127.0.0.1 --keys udpst.keys --exec 'udpst -{d} -K udpst.keys {addr}'
  ippmspec check twamp --sim --fault reflector-nanosecond-fraction")]
pub struct Arguments {
    #[command(flatten)]
    protocol: ProtocolOptions,
    /// The server to test
    #[arg(value_name = "HOST[:PORT]", group = "peer")]
    server: Option<String>,
    /// Test the client that connects to this address
    #[arg(long, value_name = "ADDR", group = "peer")]
    listen: Option<String>,
    /// Start the client with this shell command for each case; {addr}, {host}, {port}, {mode} and, for UDPSTP, {direction} (up or down) and {d} (u or d) are filled in
    #[arg(long, value_name = "CMD", conflicts_with_all = ["server", "sim"])]
    exec: Option<String>,
    /// Test the reference server and client in the simulator
    #[arg(long, group = "peer")]
    sim: bool,
    /// Give the simulated endpoint this fault
    #[arg(long, value_name = "NAME", conflicts_with_all = ["server", "listen"])]
    fault: Option<String>,
    /// Also run the cases that wait out the 900 s timers; they take about two hours
    #[arg(long)]
    slow: bool,
    /// Also run the cases that send damaged messages
    #[arg(long)]
    malformed: bool,
    /// Run only this case after the baseline, even if it is opt-in; may be repeated
    #[arg(long = "case", value_name = "NAME")]
    cases: Vec<String>,
    /// How long silence lasts before it counts as no answer
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = Span::positive)]
    patience: Span,
    /// How long to wait for the client to connect for each case
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = Span::positive)]
    wait: Span,
    /// The test port to ask the server for
    #[arg(long, value_name = "PORT")]
    receiver_port: Option<u16>,
    /// The largest PBKDF2 Count to accept from the server
    #[arg(long, value_name = "N", default_value_t = limits::PBKDF2_COUNT)]
    max_count: u32,
    /// UDPSTP: the most load that a case may cause
    #[arg(long, value_name = "RATE", default_value_t = suite::MAX_RATE)]
    max_rate: Rate,
    /// Show no progress
    #[arg(short, long)]
    quiet: bool,
    #[command(flatten)]
    target: TargetOption,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    sweep: SweepOptions,
    #[command(flatten)]
    path: PathOptions,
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
    if !arguments.sim && (arguments.sweep.seeds.is_some() || arguments.path.is_given()) {
        bail!("--seeds, --forward and --reverse are for the simulator; add --sim");
    }
    let suites = arguments.suites()?;
    let names: Vec<String> = suites.iter().flat_map(Suite::names).collect();
    arguments.selection.check(&names, "case, requirement or section").map_err(Error::msg)?;
    if arguments.sweep.dry_run {
        return list(&suites, arguments.report.format);
    }
    let publisher = arguments.report.open(invocation)?;
    let report = match arguments.sim {
        true => arguments.simulate(&suites, &publisher, invocation)?,
        false => arguments.test_peer(&suites[0], publisher.spool()?)?,
    };
    publisher.publish(report)
}

fn list(suites: &[Suite], format: Format) -> Result<Status> {
    let (mut lines, mut entries) = (String::new(), Vec::new());
    for suite in suites {
        for (case, _) in suite.agenda().into_iter().filter(|(_, objection)| objection.is_none()) {
            let id = case.id(suite.protocol.name);
            lines += &format!("{id}\n");
            entries.push(
                serde_json::json!({ "id": id, "class": case.class, "summary": case.summary }),
            );
        }
    }
    match format {
        Format::Text => console::print(&lines)?,
        Format::Json => console::print_json(&serde_json::json!({ "schema": 1, "cases": entries }))?,
    }
    Ok(Status::Passed)
}

impl Arguments {
    fn suite(&self, side: Side, keys: Keyring) -> Result<Suite> {
        let (protocol, modes) = (self.protocol.protocol, self.protocol.modes(!keys.is_empty())?);
        // The simulator can also start the server without its key.
        let modes = match self.sim && !self.protocol.has_chosen_modes() {
            true => self.protocol.dialect()?.modes.to_vec(),
            false => modes,
        };
        let known: Vec<String> = (protocol.cases)()
            .iter()
            .flat_map(|case| [case.name.to_owned(), case.id(protocol.name)])
            .collect();
        if let Some(name) = self.cases.iter().find(|name| !known.contains(name)) {
            bail!(
                "{} has no case `{name}` (`ippmspec list cases` shows them){}",
                protocol.name,
                text::suggestion(name, &known)
            );
        }
        // A client that the user starts is offered every mode at once, so that no run of it is wasted.
        let is_by_hand = self.listen.is_some() && self.exec.is_none();
        Ok(Suite {
            protocol,
            dialect: self.protocol.dialect()?,
            side,
            passes: if is_by_hand {
                vec![modes]
            } else {
                modes.into_iter().map(|mode| vec![mode]).collect()
            },
            keys,
            max_count: self.max_count,
            receiver_port: self.receiver_port,
            max_rate: self.max_rate,
            patience: self.patience,
            waits: (if is_by_hand { self.wait.max(FIRST_CLIENT) } else { self.wait }, self.wait),
            slow: self.slow || self.sim,
            malformed: self.malformed || self.sim,
            only: self.cases.clone(),
            selection: self.selection.clone(),
            jobs: self.jobs(side)?,
        })
    }

    /// In the simulator, `--jobs` counts threads.
    fn jobs(&self, side: Side) -> Result<usize> {
        let (protocol, jobs) =
            (self.protocol.protocol, self.sweep.jobs.filter(|_| !self.sim).map_or(1, usize::from));
        if jobs > 1 && side == Side::Client {
            bail!("a client is tested with one case at a time; leave out --jobs");
        } else if jobs > 1 && protocol.runs_one_case_at_a_time {
            bail!("the cases of {} would disturb each other; leave out --jobs", protocol.name);
        }
        Ok(jobs.min(limits::JOBS))
    }

    fn suites(&self) -> Result<Vec<Suite>> {
        if self.sim {
            let keys = Keyring::from(self.keys.one()?.unwrap_or_else(Key::simulated));
            return Side::BOTH.into_iter().map(|side| self.suite(side, keys.clone())).collect();
        }
        Ok(vec![match self.listen {
            Some(_) => self.suite(Side::Client, self.keys.all()?)?,
            None => {
                self.suite(Side::Server, self.keys.one()?.map(Keyring::from).unwrap_or_default())?
            }
        }])
    }

    fn simulate(
        &self,
        suites: &[Suite],
        publisher: &Publisher<'_>,
        invocation: &Invocation,
    ) -> Result<Report> {
        let fault = self
            .fault
            .as_ref()
            .map(|name| self.protocol.protocol.fault(name))
            .transpose()
            .map_err(Error::msg)?;
        let paths = self.path.or(SimOptions::default().paths);
        let options =
            |seed: u64| SimOptions { fault, seed, ipv6: self.network.ipv6, paths: paths.clone() };
        let activity = Activity::new(String::new());
        let trial = |seed: u64| {
            activity.show(format!("seed {seed}"));
            Ok(publisher.judge(suite::simulate(suites, &options(seed), None, Subject::default())?))
        };
        let (seed, sweep) =
            self.sweep.on_cores(|| self.sweep.sweep(self.run.seed.unwrap_or(0), trial))??;
        let spool = publisher.spool()?;
        let mut report =
            suite::simulate(suites, &options(seed), self.run.writer(&spool)?, Subject::default())?;
        spool.attach(&mut report, &suites[0].keys)?;
        let replay = invocation.repeat(&["seed", "seeds"], &["--seed", &seed.to_string()]);
        report.sweep = sweep.map(|sweep| Sweep { replay, ..sweep });
        Ok(report)
    }

    fn test_peer(&self, suite: &Suite, spool: Spool) -> Result<Report> {
        let (protocol, port) = (suite.protocol, suite.dialect.port);
        let dissector = Some(Dissector::new(&[protocol], &suite.keys));
        let mut host = self.network.host(self.run.tap(
            protocol,
            suite.side.other(),
            self.patience,
            dissector,
            &spool,
        )?)?;
        let server = match (&self.listen, &self.server) {
            (Some(address), _) => {
                self.network.listen(&mut host, address, protocol.transport, port)?
            }
            (None, server) => self.network.resolve(server.as_deref().unwrap_or_default(), port)?,
        };
        let mut stage =
            LiveStage { host, server, exec: self.exec.clone(), rng: self.run.live_rng()? };
        let activity = (!self.quiet).then(|| Activity::new(String::new()));
        let is_by_hand = self.listen.is_some() && self.exec.is_none();
        let outcome = suite.run(&mut stage, &mut |case, record| match (&activity, record) {
            (Some(activity), None) if is_by_hand => {
                activity.note(&format!("{case}: listening on {server}; start the client"))
            }
            (Some(activity), None) => activity.show(case.to_owned()),
            (Some(activity), Some(record)) => activity.note(&progress_line(case, record)),
            (None, _) => {}
        });
        drop(activity);
        let (mut findings, outcome) = (stage.host.tap.finish()?, outcome?);
        let (mut report, mut joined) = (Report::new("check"), Ledger::default());
        suite.conclude(&outcome, server, &mut findings.ledger, &mut joined);
        (report.results, report.sessions) = (joined.into_findings(), findings.sessions);
        suite.narrow(&outcome, &mut report);
        (report.cases, report.incomplete) = (outcome.cases, outcome.incomplete);
        if let Some(why) =
            report.incomplete.as_ref().filter(|_| outcome.shares_no_mode && !report.has_failed())
        {
            bail!("{why}");
        }
        spool.attach(&mut report, &suite.keys)?;
        if self.run.pcap.is_none() && report.has_failed() {
            report.notices.push("frame numbers refer to the capture that --pcap writes; add it to keep the evidence".to_owned());
        }
        Ok(report)
    }
}

fn progress_line(case: &str, record: &CaseRecord) -> String {
    let why = record.message.as_deref().unwrap_or_default();
    match record.outcome {
        CaseOutcome::Done => format!("{case}: done"),
        CaseOutcome::Skipped => format!("{case}: skipped: {why}"),
        CaseOutcome::Unfinished => format!("{case}: unfinished: {why}"),
    }
}
