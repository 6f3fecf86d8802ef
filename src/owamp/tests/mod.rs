//! Simulated runs with endpoints, and commands, that neither a fault nor a scenario can describe.

mod records;
mod sender;
mod server;

use super::policy::Policy;
use super::server::Server;
use super::{PROTOCOL, RFC, client};
use crate::capture::{Dissector, Tap};
use crate::conformance::{
    ClientSetup, Dialect, Direction, Finding, Gap, Mode, PATIENCE, Plan, ServerLimits, ServerSetup,
    Side, Verdict,
};
use crate::endpoint::{Endpoint, Rng};
use crate::keys::{Key, Keyring};
use crate::metrics::Session;
use crate::path::Path;
use crate::sim::{self, Pair};
use crate::time::Span;
use crate::wamp;
use crate::wamp::client::{Connection, ControlError, Dial};
use std::cell::RefCell;
use std::rc::Rc;

struct Rig {
    dialect: &'static Dialect,
    server: Policy,
    client: Policy,
    limits: ServerLimits,
    plan: Plan,
    path: Path,
    tapped: Side,
    seed: u64,
}

struct Judged {
    results: Vec<Finding>,
    sessions: Vec<Session>,
}

impl Rig {
    /// Ten packets, 30 ms apart, seen at the client.
    fn new(direction: Direction) -> Self {
        Self {
            dialect: &RFC,
            server: Policy::with_fault(None),
            client: Policy::with_fault(None),
            limits: ServerLimits::default(),
            plan: Plan {
                packets: 10,
                direction: Some(direction),
                schedule: vec![Gap::Fixed(Span::millis(30))],
                timeout: Span::secs(1),
                ..Plan::default()
            },
            path: Path { delay: Span::millis(5), ..Path::default() },
            tapped: Side::Client,
            seed: 1,
        }
    }

    fn measure(self) -> Judged {
        let policy = self.client.clone();
        self.run(|setup| {
            wamp::client::endpoint(&policy.base.clone(), |io| client::measure(io, setup, policy)).0
        })
    }

    /// Has `script` play the client, and demands that it comes to its end.
    fn script(
        self,
        script: impl AsyncFnOnce(Connection, Plan) -> Result<(), ControlError> + 'static,
    ) -> Judged {
        let (base, mut ended) = (self.client.base.clone(), None);
        let judged = self.run(|mut setup| {
            let (endpoint, outcome) = wamp::client::endpoint(&base.clone(), |io| async move {
                let dial = Dial::new(&setup, base);
                script(Connection::open(&io, dial, &mut setup.rng).await?, setup.plan).await
            });
            ended = Some(outcome);
            endpoint
        });
        assert_eq!(ended.unwrap().take(), Some(Ok(())));
        judged
    }

    fn run(self, client: impl FnOnce(ClientSetup) -> Box<dyn Endpoint>) -> Judged {
        let Self { dialect, limits, plan, path, tapped, seed, .. } = self;
        let (keys, modes) = (Keyring::from(Key::simulated()), vec![Mode::Open]);
        let tap = Rc::new(RefCell::new(Tap::new(Some(Dissector::new(&[&PROTOCOL], &keys)), None)));
        tap.borrow_mut().begin(Pair::recording(PROTOCOL.name, tapped, PATIENCE));
        let (addresses, paths) = (Pair::addresses(false, 0, 861), [path.clone(), path]);
        let mut pair = Pair::new(
            seed,
            sim::DEFAULT_START,
            PROTOCOL.transport,
            addresses,
            paths,
            (tapped, Rc::clone(&tap)),
        )
        .unwrap();
        let setup = ServerSetup {
            dialect,
            modes: modes.clone(),
            keys,
            limits,
            zero_padding: false,
            fault: None,
            script: Default::default(),
            rng: Rng::simulated(seed, "server"),
        };
        pair.launch(Side::Server, Server::endpoint(setup, self.server));
        let setup = ClientSetup {
            toolbox: Default::default(),
            notices: Rc::default(),
            dialect,
            server: pair.server,
            modes,
            key: None,
            max_count: crate::limits::PBKDF2_COUNT,
            patience: PATIENCE,
            plan,
            fault: None,
            script: Default::default(),
            rng: Rng::simulated(seed, "client"),
        };
        pair.launch(Side::Client, client(setup));
        pair.run(Side::Client).unwrap();
        let (findings, _) = tap.take().dissector.unwrap().finish();
        Judged { results: findings.ledger.into_findings(), sessions: findings.sessions }
    }
}

impl Judged {
    /// The failures and warnings, without the protocol's name.
    fn blamed(&self) -> Vec<&str> {
        let blamed = self.results.iter().filter(|result| result.verdict <= Verdict::Warn);
        blamed.map(|result| result.id.trim_start_matches("owamp.")).collect()
    }

    /// The worst that any party got.
    fn verdict(&self, name: &str) -> Option<Verdict> {
        let named = self.results.iter().filter(|result| result.id == format!("owamp.{name}"));
        named.map(|result| result.verdict).min()
    }

    /// Sent, lost and skipped, in the first session.
    fn counts(&self) -> [Option<u64>; 3] {
        let Session { sent, lost, skipped, .. } = self.sessions[0];
        [sent, lost, skipped]
    }
}
