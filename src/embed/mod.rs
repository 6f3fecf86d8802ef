//! Runs the conformance suites on an endpoint of your own, in the simulator.
//!
//! An [`Endpoint`] does no I/O. It is handed one [`Event`] at a time, and acts through a
//! [`Context`]. Time is simulated, so a suite that takes hours on a network takes moments, and
//! gives the same result each time. `examples/own_reflector.rs` is a whole program.
//!
//! ```
//! use ippmspec::embed::{Context, Endpoint, Event, Suite};
//!
//! /// Returns each packet as it came, which is not what STAMP asks for.
//! struct Echo;
//!
//! impl Endpoint for Echo {
//!     fn handle(&mut self, event: Event, context: &mut Context<'_>) {
//!         if let Event::Datagram { socket, datagram, .. } = event {
//!             context.send_to(socket, datagram);
//!         }
//!     }
//! }
//!
//! let report = Suite::new("stamp")?.check_server(|| Echo)?;
//! assert!(!report.passed());
//! # Ok::<(), ippmspec::embed::Error>(())
//! ```

mod endpoint;

pub use endpoint::{Context, Datagram, Endpoint, Event, Handle};

use crate::capture::Writer;
use crate::conformance::{self, ClientSetup, Direction, Mode, ServerSetup, Side};
use crate::keys::Key;
use crate::suite::{self, SimOptions, Subject};
use crate::{registry, report};
use endpoint::Adapter;
use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;

/// Why a suite could not be set up or run.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// A protocol's cases, and the world in which they are run.
#[must_use]
pub struct Suite {
    suite: suite::Suite,
    options: SimOptions,
    modes: Vec<Mode>,
    pcap: Option<PathBuf>,
}

/// The measurement that a client under test is to make.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Job {
    /// The server's control address, or the reflector's.
    pub server: SocketAddr,
    /// As `--mode` names it.
    pub mode: String,
    /// For UDPSTP: whether the client is to send the load.
    pub is_upstream: bool,
}

impl Suite {
    /// `protocol` is a name of the command line, such as `twamp` or `stamp`.
    pub fn new(protocol: &str) -> Result<Self, Error> {
        let protocol = registry::find(protocol).map_err(Error)?;
        let suite =
            suite::Suite::new(protocol, protocol.dialects[0], Side::Server, Default::default());
        Ok(Self { suite, options: SimOptions::default(), modes: Vec::new(), pcap: None })
    }

    /// A dialect other than the protocol's RFC.
    pub fn dialect(mut self, name: &str) -> Result<Self, Error> {
        self.suite.dialect = self.suite.protocol.dialect(Some(name)).map_err(Error)?;
        Ok(self)
    }

    /// The key that the endpoint knows. Without one, only the mode that needs none is tested.
    pub fn key(mut self, id: &str, secret: &[u8]) -> Result<Self, Error> {
        self.suite.keys =
            Key::new(id, secret.to_vec()).map_err(|error| Error(error.to_string()))?.into();
        Ok(self)
    }

    /// Adds a mode to test. By default, all that the key allows are.
    pub fn mode(mut self, name: &str) -> Result<Self, Error> {
        self.modes.push(name.parse().map_err(Error)?);
        Ok(self)
    }

    /// The path in each direction, as `--forward` takes it: `delay=20ms,loss=1%`. By default each
    /// has a delay of 5 ms.
    pub fn path(mut self, forward: &str, reverse: &str) -> Result<Self, Error> {
        self.options.paths = [forward.parse().map_err(Error)?, reverse.parse().map_err(Error)?];
        Ok(self)
    }

    /// The seed of all that is random. It is 0 by default.
    pub fn seed(mut self, seed: u64) -> Self {
        self.options.seed = seed;
        self
    }

    /// Leaves out the cases and requirements that a pattern matches, as `--exclude` does.
    pub fn exclude(mut self, pattern: &str) -> Self {
        self.suite.selection.exclude.push(pattern.to_owned());
        self
    }

    /// Writes the packets as pcapng. The frames of the findings are those of this file.
    pub fn pcap(mut self, path: impl Into<PathBuf>) -> Self {
        self.pcap = Some(path.into());
        self
    }

    /// Tests the server or reflector that `start` makes. It is given what comes to the protocol's
    /// well-known port.
    pub fn check_server<E: Endpoint + 'static>(
        &self,
        start: impl Fn() -> E,
    ) -> Result<Report, Error> {
        let server = |_: ServerSetup| Adapter::boxed(start());
        self.check(Side::Server, Subject { server: Some(&server), client: None })
    }

    /// Tests the client or sender that `start` makes, anew for each case.
    pub fn check_client<E: Endpoint + 'static>(
        &self,
        start: impl Fn(Job) -> E,
    ) -> Result<Report, Error> {
        let client = |setup: ClientSetup| {
            let (mode, is_upstream) = (
                crate::text::list(setup.modes.first()),
                setup.plan.direction == Some(Direction::Up),
            );
            Adapter::boxed(start(Job { server: setup.server, mode, is_upstream }))
        };
        self.check(Side::Client, Subject { server: None, client: Some(&client) })
    }

    fn check(&self, side: Side, subject: Subject<'_>) -> Result<Report, Error> {
        let modes = self
            .suite
            .dialect
            .choose_modes(&self.modes, !self.suite.keys.is_empty())
            .map_err(Error)?;
        let passes = modes.into_iter().map(|mode| vec![mode]).collect();
        let suite = suite::Suite { side, passes, ..self.suite.clone() };
        suite.selection.check(&suite.names(), "case or requirement").map_err(Error)?;
        let writer = self
            .pcap
            .as_deref()
            .map(|path| Writer::create(&[path]))
            .transpose()
            .map_err(|error| Error(error.to_string()))?;
        suite::simulate(&[suite], &self.options, writer, subject)
            .map(Report)
            .map_err(|error| Error(format!("{error:#}")))
    }
}

/// What was found about a requirement.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Exercised, and met.
    Pass,
    /// A MUST was broken.
    Fail,
    /// A SHOULD was broken.
    Warn,
    /// It does not apply, or was not exercised.
    Skip,
    /// The run leaves it undecided.
    Inconclusive,
}

/// The verdict on one requirement.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Finding {
    /// Such as `stamp.reflector.copies-sender-fields`. It never changes.
    pub id: String,
    /// What was found.
    pub verdict: Verdict,
    /// What was seen.
    pub message: String,
    /// The evidence, counted from 1.
    pub frames: Vec<u64>,
}

/// The outcome of a suite. It displays as the text report of the command line.
#[derive(Debug)]
pub struct Report(report::Report);

impl Report {
    /// Whether the suite could be run whole, and no requirement failed.
    pub fn passed(&self) -> bool {
        !self.0.has_failed() && self.0.incomplete.is_none()
    }

    /// One for each requirement that can be checked.
    pub fn findings(&self) -> impl Iterator<Item = Finding> + '_ {
        self.0.results.iter().map(|result| Finding {
            id: result.id.clone(),
            verdict: match result.verdict {
                conformance::Verdict::Pass => Verdict::Pass,
                conformance::Verdict::Fail => Verdict::Fail,
                conformance::Verdict::Warn => Verdict::Warn,
                conformance::Verdict::Skip => Verdict::Skip,
                conformance::Verdict::Inconclusive => Verdict::Inconclusive,
            },
            message: result.message.clone(),
            frames: result.frames.clone(),
        })
    }

    /// The JSON form, as `--format json` prints it.
    pub fn to_json(&self) -> String {
        serde_json::json!(self.0).to_string()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        anstream::adapter::strip_str(&report::text::render(&self.0, false)).fmt(f)
    }
}
