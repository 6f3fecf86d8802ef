//! A test that is made by another program, such as iperf3 or ping, and where such programs come from.

use crate::rate::Rate;
use crate::time::Span;
use std::path::PathBuf;

#[derive(Debug, Clone, Copy, Default)]
pub enum Toolbox {
    /// Stand-ins that send over the simulator's paths.
    #[default]
    Simulated,
    /// The programs that this function finds by name.
    Installed(fn(&str) -> Option<PathBuf>),
    /// Every tool is offered, and none is run. For a tester, who needs only the exchange.
    Idle,
}

/// Both the options of `measure` and the `[tool]` table of a scenario.
#[derive(
    Debug, Clone, Default, PartialEq, clap::Args, serde::Deserialize, schemars::JsonSchema,
)]
#[command(next_help_heading = "BWCTL")]
#[serde(default, deny_unknown_fields)]
pub struct ToolPlan {
    /// iperf3, iperf, nuttcp, ping, owamp, traceroute or tracepath [default: the first of these that both ends have]
    #[arg(long = "tool", short = 'T', value_name = "NAME")]
    pub name: Option<String>,
    /// The rate to send at [default: for TCP, as fast as the servers allow; for UDP, 1Mbit]
    #[arg(long, short, value_name = "RATE")]
    pub bandwidth: Option<Rate>,
    /// Test with UDP, not TCP
    #[arg(long)]
    pub udp: bool,
    /// Parallel streams
    #[arg(long, value_name = "N")]
    pub parallel: Option<u8>,
    /// The size of each write
    #[arg(long, value_name = "OCTETS")]
    pub buffer: Option<u32>,
    /// The TCP window
    #[arg(long, value_name = "OCTETS")]
    pub window: Option<u32>,
    /// Let the servers choose another window
    #[arg(long)]
    pub dynamic_window: bool,
    /// The maximum segment size
    #[arg(long, value_name = "OCTETS")]
    pub mss: Option<u16>,
    /// The time at the start that iperf3 leaves out of its results
    #[arg(long, value_name = "TIME")]
    pub omit: Option<Span>,
    /// The time between the tool's reports
    #[arg(long, value_name = "TIME")]
    pub report_interval: Option<Span>,
    /// The tool's letter for the unit of its rates, such as m or K
    #[arg(long, value_name = "LETTER")]
    pub units: Option<char>,
    /// The tool's letter for its output format: J for iperf3, c for iperf
    #[arg(long, value_name = "LETTER")]
    pub output_format: Option<char>,
    /// Have the servers add the tool's command line to its output
    #[arg(long)]
    pub verbose_tool: bool,
    /// The TTL at which a traceroute begins
    #[arg(long, value_name = "TTL")]
    pub first_ttl: Option<u8>,
    /// The TTL at which it ends
    #[arg(long, value_name = "TTL")]
    pub last_ttl: Option<u8>,
    /// The second host has no server, and is only aimed at
    #[arg(long)]
    pub no_endpoint: bool,
    /// If this host is A: the error to state for its clock [default: the kernel's estimate]
    #[arg(long, value_name = "TIME")]
    pub clock_error: Option<Span>,
    /// How long the test may be put off [default: 10min]
    #[arg(long, value_name = "TIME")]
    pub latest: Option<Span>,
}
