//! `ippmspec serve`.

use super::credentials::KeyOptions;
use super::options::{NetworkOptions, PathOptions, ProtocolOptions, RunOptions};
use super::{Status, console};
use crate::capture::{Meddling, Recording, Tap};
use crate::conformance::{PATIENCE, Reflection, ServerLimits, ServerSetup, Side, Sizes, Toolbox};
use crate::document::Document;
use crate::live::Impairment;
use crate::path::Route;
use crate::rate::Rate;
use crate::scenario::Scenario;
use crate::time::Span;
use crate::{limits, text};
use anyhow::{Error, Result, bail};
use ipnet::IpNet;

#[derive(clap::Args)]
#[command(after_help = "It runs until SIGINT or SIGTERM. Examples:
  ippmspec serve twamp --listen 0.0.0.0:862 --keys lab.pfs --test-ports 20000-20099
  ippmspec serve twamp --listen 127.0.0.1:8620 --fault reflector-38-octets
  ippmspec serve stamp --forward delay=20ms,drop=[3,13] --reverse loss=1%")]
pub struct Arguments {
    #[command(flatten)]
    protocol: ProtocolOptions,
    /// The address to listen on; port 0 takes any free one
    #[arg(long, value_name = "ADDR", default_value = "localhost")]
    listen: String,
    /// Break a requirement on purpose; `ippmspec list faults` shows how
    #[arg(long, value_name = "NAME")]
    fault: Option<String>,
    /// How long a control connection may be idle
    #[arg(long, value_name = "TIME", default_value = "900s", value_parser = Span::positive)]
    servwait: Span,
    /// How long a started TWAMP session may be idle
    #[arg(long, value_name = "TIME", default_value = "900s", value_parser = Span::positive)]
    refwait: Span,
    /// The PBKDF2 Count to offer: a power of two from 1024 up
    #[arg(long, value_name = "N", default_value_t = ServerLimits::default().count)]
    pbkdf2_count: u32,
    /// The most control connections at once
    #[arg(long, value_name = "N", default_value_t = limits::SERVER_CONNECTIONS)]
    max_connections: usize,
    /// The most test sessions at once
    #[arg(long, value_name = "N", default_value_t = limits::SERVER_SESSIONS)]
    max_sessions: usize,
    /// The bandwidth of all sessions together: for OWAMP's keyed and open clients each [default: 20Mbit], and for each direction of UDPSTP [default: no limit]. For BWCTL, of one test [default: 1Gbit]
    #[arg(long, value_name = "RATE")]
    max_bandwidth: Option<Rate>,
    /// UDPSTP: the highest fixed or starting rate that a client may ask for
    #[arg(long, value_name = "RATE")]
    max_fixed_rate: Option<Rate>,
    /// The longest test [default: 1h for UDPSTP, 1min for BWCTL]
    #[arg(long, value_name = "TIME", value_parser = Span::positive)]
    max_duration: Option<Span>,
    /// BWCTL: an address or network that clients without a key may aim a test at; may be repeated
    #[arg(long, value_name = "IP[/BITS]", value_parser = super::address::network)]
    allow_target: Vec<IpNet>,
    /// BWCTL: the error to state for this host's clock [default: the kernel's estimate]
    #[arg(long, value_name = "TIME", value_parser = Span::positive)]
    clock_error: Option<Span>,
    /// UDPSTP: answer a request that fails authentication with the reason, in place of silence
    #[arg(long)]
    explain_failures: bool,
    /// OWAMP: the packet records to hold, again for each; a session reserves two for each packet
    #[arg(long, value_name = "N", default_value_t = ServerLimits::default().records)]
    max_records: usize,
    /// OWAMP: the most slots in a schedule
    #[arg(long, value_name = "N", default_value_t = ServerLimits::default().slots)]
    max_slots: usize,
    /// OWAMP: how long results can be fetched after their connection ends, while there is room
    #[arg(long, value_name = "TIME", default_value = "5min")]
    retain: Span,
    /// Let clients with a key have test packets sent to a host other than themselves
    #[arg(long)]
    allow_third_party: bool,
    /// Pad with zeros
    #[arg(long)]
    zero_padding: bool,
    /// Do not log connections and sessions
    #[arg(short, long)]
    quiet: bool,
    /// Impair the path as this scenario file does, timed events included
    #[arg(long, value_name = "FILE", conflicts_with_all = ["forward", "reverse"])]
    scenario: Option<std::path::PathBuf>,
    #[command(flatten)]
    path: PathOptions,
    #[command(flatten)]
    sizes: Sizes,
    #[command(flatten)]
    reflection: Reflection,
    #[command(flatten)]
    keys: KeyOptions,
    #[command(flatten)]
    network: NetworkOptions,
    #[command(flatten)]
    run: RunOptions,
}

pub fn run(arguments: Arguments) -> Result<Status> {
    let Arguments { servwait, refwait, pbkdf2_count: count, zero_padding, .. } = arguments;
    let (protocol, dialect, keys) =
        (arguments.protocol.protocol, arguments.protocol.dialect()?, arguments.keys.all()?);
    let mut modes = arguments.protocol.modes(!keys.is_empty())?;
    let is_chosen =
        arguments.protocol.has_chosen_modes() || arguments.protocol.has_chosen_dialect();
    if !is_chosen && !keys.is_empty() {
        modes = protocol
            .dialects
            .iter()
            .map(|each| each.modes_beside(&[]))
            .max_by_key(Vec::len)
            .unwrap_or(modes);
    } else if let Some(mode) = modes.iter().find(|mode| mode.excludes_keys() && modes.len() > 1) {
        bail!("a server in {mode} mode may have no other; leave it out, or give it alone");
    }
    let named = arguments
        .fault
        .as_ref()
        .map(|name| protocol.fault(name))
        .transpose()
        .map_err(Error::msg)?;
    let fault = protocol.fault_of(Side::Server, named);
    if let Some(named) = named.filter(|_| fault.is_none()) {
        bail!("{} is a fault of the {}, which `serve` does not play", named.name, named.trips.role);
    } else if arguments.max_slots > limits::SCHEDULE_SLOTS {
        bail!("--max-slots may be at most {}", limits::SCHEDULE_SLOTS);
    } else if !count.is_power_of_two() || !(1_024..=limits::OBSERVED_PBKDF2_COUNT).contains(&count)
    {
        bail!(
            "--pbkdf2-count must be a power of two from 1024 to {}",
            limits::OBSERVED_PBKDF2_COUNT
        );
    }
    let (routes, mut tap) =
        (arguments.routes()?, Tap::new(None, arguments.run.writer(&Default::default())?));
    if tap.writer.is_some() {
        let recording = Recording::of_sockets(
            protocol.name,
            Side::Server,
            PATIENCE,
            crate::live::clock_error(),
        );
        tap.begin(Recording { meddling: Meddling::of(routes.iter().flatten()), ..recording });
    }
    let mut host = arguments.network.host(tap)?;
    let address =
        arguments.network.listen(&mut host, &arguments.listen, protocol.transport, dialect.port)?;
    let faulty = fault.map_or(String::new(), |name| format!(", with the fault {name}"));
    console::note(&format!(
        "{} server listening on {address} (modes: {}){faulty}",
        protocol.name,
        text::list(&modes)
    ));
    // Of the servers, only one that keeps records sends by a schedule.
    host.is_punctual = protocol.settings.contains(&crate::conformance::Setting::Records);
    if !arguments.quiet {
        host.log = Box::new(console::note);
    }
    let (connections, sessions, third_party) =
        (arguments.max_connections, arguments.max_sessions, arguments.allow_third_party);
    let Arguments { max_records: records, max_slots: slots, retain, .. } = arguments;
    let limits = ServerLimits {
        servwait,
        refwait,
        count,
        connections,
        sessions,
        third_party,
        bandwidth: arguments.max_bandwidth.unwrap_or(ServerLimits::default().bandwidth),
        records,
        slots,
        retain,
        one_dialect: arguments.protocol.has_chosen_dialect(),
        capacity: arguments.max_bandwidth,
        fixed_rate: arguments.max_fixed_rate,
        duration: arguments.max_duration.unwrap_or(ServerLimits::default().duration),
        toolbox: Toolbox::Installed(crate::live::find_program),
        tool_time: arguments.max_duration.unwrap_or(ServerLimits::default().tool_time),
        tool_rate: arguments.max_bandwidth.unwrap_or(ServerLimits::default().tool_rate),
        reflection: arguments.reflection,
        targets: arguments.allow_target,
        clock_error: arguments.clock_error,
        sizes: arguments.sizes,
        explains_failures: arguments.explain_failures,
    };
    let mut server = (protocol.server)(ServerSetup {
        dialect,
        modes,
        keys,
        limits,
        zero_padding,
        fault,
        script: Default::default(),
        rng: arguments.run.live_rng()?,
    });
    match routes {
        Some(routes) => {
            let (seed, is_signal) = (arguments.run.seed.unwrap_or(0), protocol.is_signal);
            let impairment =
                Impairment { routes, side: Side::Server, seed, is_signal, counts_each_flow: true };
            host.run_impaired(server, impairment, |_| false)
        }
        None => host.run(&mut server, |_| false),
    };
    host.tap.finish()?;
    Ok(Status::Passed)
}

impl Arguments {
    fn routes(&self) -> Result<Option<[Route; 2]>> {
        let Some(document) = self.scenario.as_deref().map(Document::read).transpose()? else {
            return Ok(self
                .path
                .is_given()
                .then(|| self.path.or(Default::default()).map(Route::from)));
        };
        let routes = Scenario::parse(&document, None).and_then(|scenario| scenario.live_routes());
        Ok(Some(routes.map_err(|mistake| document.locate(mistake))?))
    }
}
