//! `ippmspec check`.

use super::Status;
use super::console::Activity;
use super::credentials::KeyOptions;
use super::options::{
    NetworkOptions, ProtocolOptions, ReportOptions, RunOptions, finish_recording, positive_span,
};
use crate::capture::Dissector;
use crate::conformance::{Ledger, Side};
use crate::keys::{Key, Keyring};
use crate::rate::Rate;
use crate::report::{CaseOutcome, CaseRecord, Report};
use crate::sim::Path;
use crate::suite::{self, LiveStage, SimOptions, Suite};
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
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = positive_span)]
    patience: Span,
    /// How long to wait for the client to connect for each case
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = positive_span)]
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
    keys: KeyOptions,
    #[command(flatten)]
    network: NetworkOptions,
    #[command(flatten)]
    run: RunOptions,
    #[command(flatten)]
    report: ReportOptions,
}

pub fn run(arguments: Arguments) -> Result<Status> {
    let publisher = arguments.report.open()?;
    publisher.publish(if arguments.sim { arguments.simulate()? } else { arguments.test_peer()? })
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
        })
    }

    fn simulate(&self) -> Result<Report> {
        let keys = Keyring::from(self.keys.one()?.unwrap_or_else(Key::simulated));
        let suites = [self.suite(Side::Server, keys.clone())?, self.suite(Side::Client, keys)?];
        let fault = self
            .fault
            .as_ref()
            .map(|name| self.protocol.protocol.fault(name))
            .transpose()
            .map_err(Error::msg)?;
        let path = Path { delay: Span::millis(5), ..Path::default() };
        let options =
            SimOptions { fault, seed: self.run.seed.unwrap_or(0), ipv6: self.network.ipv6, path };
        suite::simulate(&suites, &options, self.run.writer()?, &mut |_, _| {})
    }

    fn test_peer(&self) -> Result<Report> {
        let protocol = self.protocol.protocol;
        let suite = match self.listen {
            Some(_) => self.suite(Side::Client, self.keys.all()?)?,
            None => {
                self.suite(Side::Server, self.keys.one()?.map(Keyring::from).unwrap_or_default())?
            }
        };
        let dissector = Some(Dissector::new(&[protocol], &suite.keys));
        let mut host =
            self.network.host(protocol, suite.side.other(), self.patience, dissector, &self.run)?;
        let server = match (&self.listen, &self.server) {
            (Some(address), _) => self.network.listen(&mut host, address, &self.protocol)?,
            (None, server) => {
                self.network.resolve(server.as_deref().unwrap_or_default(), &self.protocol)?
            }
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
        let (mut findings, outcome) = (finish_recording(&mut stage.host)?, outcome?);
        let (mut report, mut joined) = (Report::new("check"), Ledger::default());
        suite.conclude(&outcome, server, &mut findings.ledger, &mut joined);
        (report.results, report.sessions) = (joined.into_findings(), findings.sessions);
        (report.cases, report.incomplete) = (outcome.cases, outcome.incomplete);
        if let Some(why) =
            report.incomplete.as_ref().filter(|_| outcome.shares_no_mode && !report.has_failed())
        {
            bail!("{why}");
        }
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
