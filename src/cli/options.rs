//! Options that several commands share.

use super::address;
use super::publish::Spool;
use crate::capture::{Dissector, Recording, Tap, Writer};
use crate::conformance::{Dialect, Mode, Protocol, Side};
use crate::endpoint::{Rng, Transport};
use crate::live::{Host, SocketOptions};

use crate::path::Path as NetworkPath;
use crate::registry;

use crate::time::Span;
use anyhow::{Context, Error, Result, anyhow};

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

#[derive(clap::Args)]
pub struct ProtocolOptions {
    /// The protocol: twamp, twamp-light, stamp, owamp, udpst or bwctl
    #[arg(value_name = "PROTO", value_parser = registry::find)]
    pub protocol: &'static Protocol,
    /// The protocol's dialect [default: its RFC, or its latest version]
    #[arg(long, value_name = "NAME")]
    dialect: Option<String>,
    /// The modes to use: open, authenticated, encrypted or mixed; for UDPSTP auth0 to auth3 [default: all that the keys allow]
    #[arg(long, value_name = "MODE", value_delimiter = ',')]
    mode: Vec<Mode>,
}

impl ProtocolOptions {
    pub fn dialect(&self) -> Result<&'static Dialect> {
        self.protocol.dialect(self.dialect.as_deref()).map_err(Error::msg)
    }

    pub fn has_chosen_dialect(&self) -> bool {
        self.dialect.is_some()
    }

    /// The well-known port.
    pub fn port(&self) -> Result<u16> {
        Ok(self.dialect()?.port)
    }

    pub fn has_chosen_modes(&self) -> bool {
        !self.mode.is_empty()
    }

    /// For one measurement: the strongest first, and never open mode in silence when the user has given a key.
    pub fn client_modes(&self, has_key: bool) -> Result<Vec<Mode>> {
        let mut modes = self.modes(has_key)?;
        if has_key && !self.has_chosen_modes() {
            modes.retain(|mode| mode.needs_key());
            modes.sort_by_key(|&mode| mode != Mode::Encrypted);
        }
        Ok(modes)
    }

    /// Those chosen, or all that are possible with a key or without.
    pub fn modes(&self, has_key: bool) -> Result<Vec<Mode>> {
        self.dialect()?.choose_modes(&self.mode, has_key).map_err(Error::msg)
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Run")]
pub struct RunOptions {
    /// Write the packets of the run as pcapng
    #[arg(long, value_name = "FILE")]
    pub pcap: Option<PathBuf>,
    /// The seed of a simulated run. On real sockets it fixes only the padding and an impaired path, never a key
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
}

impl RunOptions {
    /// Writes to the user's capture file, and to the `spool` for the evidence of an HTML report.
    pub fn writer(&self, spool: &Spool) -> Result<Option<Writer>> {
        let paths: Vec<&Path> = self.pcap.as_deref().into_iter().chain(spool.path()).collect();
        Ok((!paths.is_empty()).then(|| Writer::create(&paths)).transpose()?)
    }

    /// Records what passes the sockets of `side`, for `dissector` and the capture file.
    pub fn tap(
        &self,
        protocol: &Protocol,
        side: Side,
        patience: Span,
        dissector: Option<Dissector>,
        spool: &Spool,
    ) -> Result<Tap> {
        let mut tap = Tap::new(dissector, self.writer(spool)?);
        if tap.dissector.is_some() || tap.writer.is_some() {
            tap.begin(Recording::of_sockets(
                protocol.name,
                side,
                patience,
                crate::live::clock_error(),
            ));
        }
        Ok(tap)
    }

    pub fn live_rng(&self) -> Result<Rng> {
        Rng::live(self.seed).map_err(|error| anyhow!("cannot get random numbers: {error}"))
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Network")]
pub struct NetworkOptions {
    /// Use IPv4
    #[arg(short = '4', long, conflicts_with = "ipv6")]
    ipv4: bool,
    /// Use IPv6
    #[arg(short = '6', long)]
    pub ipv6: bool,
    /// The local address to connect and send from
    #[arg(long, value_name = "IP")]
    source: Option<IpAddr>,
    /// The interface or VRF to bind every socket to
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// The local UDP ports for test packets, such as 20000-20099
    #[arg(long, value_name = "RANGE", value_parser = address::port_range)]
    test_ports: Option<RangeInclusive<u16>>,
    /// Pass load to and from the kernel one datagram at a time, without batches, GSO or GRO
    #[arg(long)]
    no_batching: bool,
}

impl NetworkOptions {
    fn version(&self) -> Option<bool> {
        (self.ipv4 || self.ipv6).then_some(self.ipv6).or(self.source.map(|source| source.is_ipv6()))
    }

    pub fn resolve(&self, text: &str, default_port: u16) -> Result<SocketAddr> {
        address::resolve(text, default_port, self.version())
    }

    pub fn host(&self, tap: Tap) -> Result<Host> {
        let options = SocketOptions {
            source: self.source,
            interface: self.interface.clone(),
            test_ports: self.test_ports.clone(),
            no_batching: self.no_batching,
        };
        Host::new(options, tap).context("cannot set up the network driver")
    }

    /// Gives the address that was bound.
    pub fn listen(
        &self,
        host: &mut Host,
        text: &str,
        transport: Transport,
        default_port: u16,
    ) -> Result<SocketAddr> {
        let address = address::resolve_listen(text, default_port, self.version())?;
        host.listen(transport, address)
            .map_err(|cause| anyhow!("cannot listen on {address}: {cause}"))
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Path")]
pub struct PathOptions {
    /// Impair what goes from the client to the server, with the keys of a scenario's path: delay=10ms,loss=1%,drop=[3,13]
    #[arg(long, value_name = "KEY=VALUE,...")]
    forward: Option<NetworkPath>,
    /// The same, from the server to the client
    #[arg(long, value_name = "KEY=VALUE,...")]
    reverse: Option<NetworkPath>,
}

impl PathOptions {
    pub fn is_given(&self) -> bool {
        self.forward.is_some() || self.reverse.is_some()
    }

    pub fn or(&self, [forward, reverse]: [NetworkPath; 2]) -> [NetworkPath; 2] {
        [self.forward.clone().unwrap_or(forward), self.reverse.clone().unwrap_or(reverse)]
    }
}
