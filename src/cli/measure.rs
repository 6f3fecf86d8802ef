//! `ippmspec measure`.

use super::Status;
use super::console::Activity;
use super::credentials::KeyOptions;
use super::invocation::Invocation;
use super::options::{NetworkOptions, ProtocolOptions, RunOptions};
use super::publish::ReportOptions;
use super::records::RecordOptions;
use super::target::TargetOption;
use crate::capture::Dissector;
use crate::conformance::{
    Capacity, ClientSetup, Direction, Gap, Plan, Setting, Side, ToolPlan, Toolbox, TwoWay,
};
use crate::keys::Keyring;
use crate::limits;
use crate::live::Ended;
use crate::report::Report;
use crate::time::Span;
use crate::wire::Dscp;
use anyhow::{Error, Result, bail};
use std::ops::RangeInclusive;

use std::rc::Rc;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  ippmspec measure twamp 192.0.2.1 --packets 1000 --interval 10ms --dscp ef
  ippmspec measure twamp [2001:db8::1]:862 --mode encrypted --keys lab.pfs --format json
  ippmspec measure owamp 192.0.2.1 --direction up --schedule exp:20ms,fixed:0 --csv packets.csv
  ippmspec measure udpst 192.0.2.1 --keys udpst.keys --direction up --connections 4
  ippmspec measure bwctl 192.0.2.1 198.51.100.1 --tool iperf3 --duration 5s --bandwidth 10Mbit")]
pub struct Arguments {
    #[command(flatten)]
    protocol: ProtocolOptions,
    /// The server to measure against; UDPSTP shares its connections among several, and BWCTL tests from the first to the second
    #[arg(value_name = "HOST[:PORT]", required = true)]
    servers: Vec<String>,
    /// UDPSTP and BWCTL: the length of the test [default: 10s]
    #[arg(short = 't', long, value_name = "TIME", value_parser = Span::positive)]
    duration: Option<Span>,
    /// Test packets in each session
    #[arg(short = 'c', long, visible_alias = "count", value_name = "N", default_value_t = 100)]
    packets: u32,
    /// The time between packets
    #[arg(short, long, value_name = "TIME", default_value = "100ms")]
    interval: Span,
    /// Octets of padding [default: for TWAMP, enough to make both ways equally long]
    #[arg(short = 's', long, value_name = "OCTETS")]
    padding: Option<u16>,
    /// Pad with zeros instead of random octets
    #[arg(long)]
    zero_padding: bool,
    /// The DSCP of test packets: 0 to 63, or a name such as ef or af41
    #[arg(long, default_value = "0")]
    dscp: Dscp,
    /// The DSCP of the control connection
    #[arg(long, value_name = "DSCP", default_value = "0")]
    control_dscp: Dscp,
    /// The TTL or Hop Limit of our test packets
    #[arg(long, default_value_t = 255, value_parser = clap::value_parser!(u8).range(1..))]
    ttl: u8,
    /// Sessions to run at once on the one control connection; for UDPSTP, connections; for BWCTL, clients
    #[arg(long, visible_alias = "connections", value_name = "N", default_value_t = 1)]
    sessions: u16,
    /// How far ahead to put the Start Time
    #[arg(long, value_name = "TIME", default_value = "0s")]
    start_delay: Span,
    /// How long a packet may be under way before it counts as lost
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = Span::positive)]
    timeout: Span,
    /// Leave the addresses out of the request, as a client behind a NAT must
    #[arg(long)]
    zero_addresses: bool,
    /// The test port to ask the server for
    #[arg(long, value_name = "PORT")]
    receiver_port: Option<u16>,
    /// Up (to the server), down or both [default: both for OWAMP, down for UDPSTP, up for BWCTL]
    #[arg(long)]
    direction: Option<Direction>,
    /// OWAMP: the slots, such as exp:20ms,fixed:0 [default: exponential, with the interval as mean]
    #[arg(long, value_name = "SLOTS", value_delimiter = ',')]
    schedule: Vec<Gap>,
    /// OWAMP and BWCTL: have the server send to this second server, and not to us
    #[arg(long, value_name = "HOST[:PORT]")]
    to_server: Option<String>,
    /// OWAMP and BWCTL: stop the sessions this long after they are started
    #[arg(long, value_name = "TIME")]
    stop_after: Option<Span>,
    /// OWAMP: make no test, and fetch the results of this session
    #[arg(long, value_name = "SID", value_parser = sid)]
    fetch: Option<[u8; 16]>,
    /// OWAMP: fetch only these packets, such as 0-99; this works while the session runs
    #[arg(long, value_name = "FIRST-LAST", requires = "fetch", value_parser = sequence_range)]
    range: Option<RangeInclusive<u32>>,
    /// How long to wait for each answer of the server
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = Span::positive)]
    patience: Span,
    /// The largest PBKDF2 Count to accept from the server
    #[arg(long, value_name = "N", default_value_t = limits::PBKDF2_COUNT)]
    max_count: u32,
    #[command(flatten)]
    target: TargetOption,
    #[command(flatten)]
    capacity: Capacity,
    #[command(flatten)]
    tool: ToolPlan,
    #[command(flatten)]
    two_way: TwoWay,
    #[command(flatten)]
    keys: KeyOptions,
    #[command(flatten)]
    network: NetworkOptions,
    #[command(flatten)]
    run: RunOptions,
    #[command(flatten)]
    report: ReportOptions,
    #[command(flatten)]
    records: RecordOptions,
}

pub fn run(arguments: Arguments, invocation: &Invocation) -> Result<Status> {
    let Arguments { patience, max_count, .. } = arguments;
    let (protocol, dialect, plan) =
        (arguments.protocol.protocol, arguments.protocol.dialect()?, arguments.plan()?);
    let (publisher, key) = (arguments.report.open(invocation)?, arguments.keys.one()?);
    let modes = arguments.protocol.client_modes(key.is_some())?;
    let server = arguments.network.resolve(&arguments.servers[0], dialect.port)?;
    let (keys, spool) = (key.clone().map(Keyring::from).unwrap_or_default(), publisher.spool()?);
    let mut dissector = Dissector::new(&[protocol], &keys);
    let records =
        arguments.records.attach(&mut dissector, crate::report::records::MEASURE_COLUMNS)?;
    let mut host = arguments.network.host(arguments.run.tap(
        protocol,
        Side::Client,
        patience,
        Some(dissector),
        &spool,
    )?)?;
    host.is_punctual = protocol.settings.contains(&Setting::Probes);
    let activity = Activity::new(format!(
        "measuring against {server} for about {}",
        plan.start_delay + plan.duration()
    ));
    let notices = Rc::default();
    let setup = ClientSetup {
        toolbox: Toolbox::Installed(crate::live::find_program),
        dialect,
        server,
        modes,
        key,
        max_count,
        patience,
        plan,
        notices: Rc::clone(&notices),
        fault: None,
        script: Default::default(),
        rng: arguments.run.live_rng()?,
    };
    let (mut client, outcome) = (protocol.client)(setup);
    let ended = host.run(&mut client, |_| false);
    drop(activity);

    let (mut findings, mut report) = (host.tap.finish()?, Report::new("measure"));
    records.commit()?;
    findings.ledger.take_side(Side::Client);
    (report.results, report.sessions) = (findings.ledger.into_findings(), findings.sessions);
    report.notices = notices.take();
    spool.attach(&mut report, &keys)?;
    report.incomplete = match ended {
        Ended::Done => outcome.take().and_then(Result::err),
        _ => Some("the run was interrupted".to_owned()),
    };
    match &report.incomplete {
        Some(why)
            if ended == Ended::Done
                && !report.has_failed()
                && !report.sessions.iter().any(crate::metrics::Session::has_results) =>
        {
            bail!("{why}")
        }
        _ => publisher.publish(report),
    }
}

impl Arguments {
    fn plan(&self) -> Result<Plan> {
        let protocol = self.protocol.protocol;
        let plan = Plan {
            sessions: self.sessions,
            packets: self.packets,
            interval: self.interval,
            padding: self.padding,
            zero_padding: self.zero_padding,
            dscp: self.dscp,
            control_dscp: self.control_dscp,
            ttl: self.ttl,
            start_delay: self.start_delay,
            timeout: self.timeout,
            zero_addresses: self.zero_addresses,
            receiver_port: self.receiver_port,
            direction: self.direction,
            schedule: self.schedule.clone(),
            stop_after: self.stop_after,
            fetch: self.fetch.map(|sid| (sid, self.range.clone().unwrap_or(0..=u32::MAX))),
            second_server: self
                .to_server
                .as_ref()
                .map(|text| self.network.resolve(text, self.protocol.port()?))
                .transpose()?,
            test_time: self.duration,
            capacity: self.capacity,
            tool: self.tool.clone(),
            two_way: self.two_way.clone(),
            is_load: false,
            more_servers: self.servers[1..]
                .iter()
                .map(|text| self.network.resolve(text, self.protocol.port()?))
                .collect::<Result<_>>()?,
        };
        if self.records.is_given() && protocol.settings.contains(&Setting::Tools) {
            bail!(
                "--csv and --jsonl write the records of test packets, and {} has none",
                protocol.name
            );
        }
        protocol.check_plan(&plan).map_err(Error::msg)?;
        Ok(plan)
    }
}

fn sid(text: &str) -> Result<[u8; 16], &'static str> {
    let digits = hex::decode(text.trim().trim_start_matches("0x")).ok();
    digits.and_then(|digits| digits.try_into().ok()).ok_or("a SID is 32 hexadecimal digits")
}

fn sequence_range(text: &str) -> Result<RangeInclusive<u32>, &'static str> {
    let ends = text
        .split_once('-')
        .and_then(|(first, last)| first.trim().parse().ok().zip(last.trim().parse().ok()));
    ends.filter(|(first, last)| first <= last)
        .map(|(first, last)| first..=last)
        .ok_or("expected two sequence numbers, such as 0-99")
}
