//! `ippmspec load`.

use super::Status;
use super::console::Activity;
use super::credentials::KeyOptions;
use super::invocation::Invocation;
use super::options::{NetworkOptions, ProtocolOptions};
use super::publish::ReportOptions;
use super::target::TargetOption;
use crate::conformance::{Capacity, Direction, Plan, Setting, Sizes};
use crate::endpoint::Rng;
use crate::limits;
use crate::load::{Bounds, Tester};
use crate::path::Probability;
use crate::rate::Rate;
use crate::report::load::{Load, Quantity, Search};
use crate::report::{Expectation, Report};
use crate::time::Span;
use crate::wire::Dscp;
use anyhow::{Error, Result, anyhow, bail};
use clap::value_parser;
use std::time::Instant;

#[derive(clap::Args)]
#[command(
    after_help = "It loads the server until it fails. Use it only on one that you may disturb. Examples:
  ippmspec load twamp 192.0.2.1 --html load.html
  ippmspec load stamp 192.0.2.1 --only packet-rate --sizes 128,1400 --loss 0.1% --min-pps 20000
  ippmspec load udpst 192.0.2.1 --keys udpst.keys --max-rate 1Gbit --min-rate 900Mbit"
)]
pub struct Arguments {
    #[command(flatten)]
    protocol: ProtocolOptions,
    /// The server or reflector to load
    #[arg(value_name = "HOST[:PORT]")]
    server: String,
    /// What to find [default: all that the protocol has]
    #[arg(long, value_name = "WHAT", value_delimiter = ',', ignore_case = true)]
    only: Vec<Quantity>,
    /// The sizes of test packets at the IP layer; one below the protocol's least is raised to that
    #[arg(long, value_name = "OCTETS", value_delimiter = ',', default_value = "128,512,1280", value_parser = value_parser!(u16).range(..=65_000))]
    sizes: Vec<u16>,
    /// The loss that a step may have
    #[arg(long, value_name = "SHARE", default_value = "0%")]
    loss: Probability,
    /// How long each step lasts [default: 2s, and 5s for UDPSTP]
    #[arg(long, value_name = "TIME", value_parser = Span::positive)]
    step_time: Option<Span>,
    /// TWAMP and OWAMP: the sessions that share a control connection while sessions are counted
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=i64::from(limits::PLAN_SESSIONS)))]
    per_connection: u16,
    /// UDPSTP: the numbers of connections to try
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1,2,4")]
    connections: Vec<u16>,
    /// UDPSTP: up (to the server) or down [default: down]
    #[arg(long)]
    direction: Option<Direction>,
    /// The DSCP of test packets
    #[arg(long, default_value = "0")]
    dscp: Dscp,
    /// Leave the addresses out of requests, as a client behind a NAT must
    #[arg(long)]
    zero_addresses: bool,
    #[command(flatten)]
    target: TargetOption,
    #[command(flatten)]
    ceilings: Ceilings,
    #[command(flatten)]
    thresholds: Thresholds,
    #[command(flatten)]
    packet_sizes: Sizes,
    #[command(flatten)]
    keys: KeyOptions,
    #[command(flatten)]
    network: NetworkOptions,
    #[command(flatten)]
    report: ReportOptions,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Ceilings")]
struct Ceilings {
    /// The most packets a second
    #[arg(long, value_name = "N", default_value_t = 50_000, value_parser = value_parser!(u64).range(1..=100_000_000))]
    max_pps: u64,
    /// The most bits a second, at the IP layer
    #[arg(long, value_name = "RATE", default_value = "100Mbit")]
    max_rate: Rate,
    /// The most sessions at once
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = value_parser!(u64).range(1..=limits::LOAD_SESSIONS))]
    max_sessions: u64,
    /// The most set-ups a second
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = value_parser!(u64).range(1..=limits::LOAD_SESSIONS))]
    max_setups: u64,
    /// For all searches together
    #[arg(long, value_name = "TIME", default_value = "5min", value_parser = Span::positive)]
    time_limit: Span,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Thresholds")]
struct Thresholds {
    /// Fail below so many packets a second, at any size
    #[arg(long, value_name = "N")]
    min_pps: Option<u64>,
    /// UDPSTP: fail below this capacity
    #[arg(long, value_name = "RATE")]
    min_rate: Option<Rate>,
    /// Fail below so many sessions at once
    #[arg(long, value_name = "N")]
    min_sessions: Option<u64>,
    /// Fail below so many set-ups a second
    #[arg(long, value_name = "N")]
    min_setups: Option<u64>,
    /// Fail if the 99th percentile of delay is longer at the highest packet rate that was held
    #[arg(long, value_name = "TIME")]
    max_p99: Option<Span>,
}

impl Thresholds {
    /// Each with its option.
    fn least(&self, quantity: Quantity) -> (&'static str, Option<f64>) {
        let count = |least: Option<u64>| least.map(|least| least as f64);
        match quantity {
            Quantity::PacketRate => ("min-pps", count(self.min_pps)),
            Quantity::Capacity => ("min-rate", self.min_rate.map(Rate::as_mbit_f64)),
            Quantity::Sessions => ("min-sessions", count(self.min_sessions)),
            Quantity::SetUpRate => ("min-setups", count(self.min_setups)),
        }
    }

    /// A lower bound that falls short proves nothing, and leaves the run incomplete.
    fn judge(&self, search: &Search, load: &mut Load, incomplete: &mut Option<String>) {
        let key = |option: &str| {
            search.packet_octets.map_or(option.to_owned(), |octets| format!("{option}.{octets}"))
        };
        match self.least(search.quantity) {
            (option, Some(least)) if search.value < least && search.is_lower_bound => {
                incomplete.get_or_insert(format!(
                    "--{option} is undecided, since it holds {}. {}",
                    search.figure(),
                    search.explanation()
                ));
            }
            (option, Some(least)) => load.thresholds.push(Expectation::new(
                key(option),
                format!("{least} or more"),
                search.figure(),
                search.value >= least,
            )),
            (_, None) => {}
        }
        if let Some(most) = self.max_p99.filter(|_| search.quantity == Quantity::PacketRate) {
            let highest =
                search.steps.iter().filter(|step| step.held).max_by_key(|step| step.offered);
            let p99 = highest
                .and_then(|step| step.delay_us)
                .map(|delay| Span::from_micros_f64(delay.p99));
            let actual = p99.map_or("unknown".to_owned(), |p99| p99.to_string());
            load.thresholds.push(Expectation::new(
                key("max-p99"),
                format!("{most} or less"),
                actual,
                p99.is_some_and(|p99| p99 <= most),
            ));
        }
    }
}

impl Arguments {
    fn quantities(&self) -> Result<Vec<Quantity>> {
        let (protocol, has) =
            (self.protocol.protocol, |setting| self.protocol.protocol.settings.contains(&setting));
        let possible = match () {
            _ if has(Setting::Tools) => bail!(
                "{} only schedules other programs' tests, and has no load of its own",
                protocol.name
            ),
            _ if has(Setting::Capacity) => vec![Quantity::Capacity, Quantity::Sessions],
            _ => vec![Quantity::PacketRate, Quantity::Sessions, Quantity::SetUpRate],
        };
        if let Some(other) = self.only.iter().find(|each| !possible.contains(each)) {
            bail!("{} has no search for {}", protocol.name, other.unit());
        }
        let chosen: Vec<Quantity> = possible
            .into_iter()
            .filter(|each| self.only.is_empty() || self.only.contains(each))
            .collect();
        for &quantity in <Quantity as clap::ValueEnum>::value_variants()
            .iter()
            .filter(|each| !chosen.contains(each))
        {
            match self.thresholds.least(quantity) {
                (option, Some(_)) => bail!(
                    "--{option} needs the search for {}, which this run does not make",
                    quantity.unit()
                ),
                _ if quantity == Quantity::PacketRate && self.thresholds.max_p99.is_some() => {
                    bail!("--max-p99 needs the search for {}", quantity.unit())
                }
                _ => {}
            }
        }
        Ok(chosen)
    }
}

pub fn run(arguments: Arguments, invocation: &Invocation) -> Result<Status> {
    let (protocol, dialect, quantities) =
        (arguments.protocol.protocol, arguments.protocol.dialect()?, arguments.quantities()?);
    let Arguments { ceilings, direction, dscp, zero_addresses, .. } = &arguments;
    let is_capacity = protocol.settings.contains(&Setting::Capacity);
    let step_time = arguments.step_time.unwrap_or(Span::secs(if is_capacity { 5 } else { 2 }));
    let capacity = Capacity { sizes: arguments.packet_sizes, ..Capacity::default() };
    let plan = Plan {
        direction: *direction,
        dscp: *dscp,
        zero_addresses: *zero_addresses,
        capacity,
        ..Plan::default()
    };
    for &sessions in arguments.connections.iter().filter(|_| is_capacity).chain(&[1]) {
        protocol
            .check_plan(&Plan {
                sessions,
                test_time: is_capacity.then_some(step_time),
                ..plan.clone()
            })
            .map_err(Error::msg)?;
    }
    if direction.is_some() && !is_capacity {
        bail!("--direction is for UDPSTP; {} is loaded towards the server", protocol.name);
    }
    let (publisher, key, activity) =
        (arguments.report.open(invocation)?, arguments.keys.one()?, Activity::new(String::new()));
    let mut tester = Tester {
        host: arguments.network.host(Default::default())?,
        protocol,
        dialect,
        server: arguments.network.resolve(&arguments.server, dialect.port)?,
        modes: arguments.protocol.client_modes(key.is_some())?,
        key,
        rng: Rng::live(None).map_err(|error| anyhow!("cannot get random numbers: {error}"))?,
        plan,
        bounds: Bounds {
            packet_rate: ceilings.max_pps,
            bit_rate: ceilings.max_rate,
            sessions: ceilings.max_sessions,
            set_up_rate: ceilings.max_setups,
            loss: arguments.loss,
            step_time,
            sessions_per_connection: arguments.per_connection,
            end: Instant::now() + ceilings.time_limit.to_std(),
        },
        progress: &|what| activity.show(what),
        is_interrupted: false,
    };
    let (least_octets, mut load, mut report) =
        (tester.warm_up()?, Load::default(), Report::new("load"));
    let mut sizes: Vec<usize> =
        arguments.sizes.iter().map(|&octets| least_octets.max(octets.into())).collect();
    sizes.dedup();
    let mut searches = Vec::new();
    for quantity in quantities {
        match quantity {
            Quantity::PacketRate => {
                for &octets in &sizes {
                    searches.push(tester.packet_rate(octets, least_octets)?);
                }
            }
            Quantity::Capacity => searches.push(tester.capacity(&arguments.connections)?),
            Quantity::Sessions => searches.push(tester.sessions()?),
            Quantity::SetUpRate => searches.push(tester.set_up_rate()?),
        }
    }
    report.incomplete = tester.is_interrupted.then(|| "the run was interrupted".to_owned());
    searches
        .iter()
        .for_each(|search| arguments.thresholds.judge(search, &mut load, &mut report.incomplete));
    if searches.iter().all(|search| search.steps.is_empty()) {
        report.incomplete.get_or_insert("--time-limit left no time for a step".to_owned());
    }
    report.load = Some(Load { searches, ..load });
    drop(tester);
    drop(activity);
    publisher.publish(report)
}
