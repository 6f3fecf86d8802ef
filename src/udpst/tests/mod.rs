//! Simulated tests between reference endpoints whose policies are bent.

mod safety;
mod verdicts;

use super::policy::Policy;
use super::server::Server;
use super::{Edition, PROTOCOL, client};
use crate::capture::{Dissector, Tap};
use crate::conformance::*;
use crate::endpoint::{Rng, Script, Transport};
use crate::keys::{Key, Keyring};
use crate::metrics::Session;
use crate::path::Path;
use crate::rate::Rate;
use crate::sim::{DEFAULT_START, Pair};
use crate::time::Span;
use std::cell::RefCell;
use std::rc::Rc;

struct Lab {
    edition: Edition,
    mode: Mode,
    plan: Plan,
    limits: ServerLimits,
    server: Policy,
    client: Policy,
    /// Where the observer is.
    tapped: Side,
}

struct Seen {
    results: Vec<Finding>,
    sessions: Vec<Session>,
}

impl Lab {
    /// Two seconds at a thousand packets a second.
    fn new(direction: Direction, tapped: Side) -> Self {
        let mut plan =
            Plan { direction: Some(direction), test_time: Some(Span::secs(2)), ..Plan::default() };
        plan.capacity.fixed_rate = Some(Rate::mbit(1));
        let (limits, server, client) = Default::default();
        Self { edition: Edition::Rfc, mode: Mode::Auth1, plan, limits, server, client, tapped }
    }

    /// Goes on for ten seconds after the client is done.
    fn run(self) -> Seen {
        let (dialect, keys) = (self.edition.dialect(), Keyring::from(Key::simulated()));
        let mut tap = Tap::new(Some(Dissector::new(&[&PROTOCOL], &keys)), None);
        tap.begin(Pair::recording(PROTOCOL.name, self.tapped, PATIENCE));
        let (tap, path) =
            (Rc::new(RefCell::new(tap)), Path { delay: Span::millis(5), ..Path::default() });
        let (addresses, paths) = (Pair::addresses(false, 0, dialect.port), [path.clone(), path]);
        let tapped = (self.tapped, Rc::clone(&tap));
        let mut pair =
            Pair::new(1, DEFAULT_START, Transport::Udp, addresses, paths, tapped).unwrap();
        let server = server_setup(self.edition, self.mode, self.limits);
        pair.launch(Side::Server, Server::new(server, self.server).wrapped());
        let client = ClientSetup {
            dialect,
            server: pair.server,
            modes: vec![self.mode],
            key: Some(Key::simulated()),
            max_count: 0,
            patience: PATIENCE,
            plan: self.plan,
            toolbox: Toolbox::Simulated,
            notices: Rc::default(),
            fault: None,
            script: Default::default(),
            rng: Rng::simulated(1, "client"),
        };
        let idle = Script::new(|io| async move { io.sleep(Span::secs(10)).await }).0;
        for endpoint in [client::endpoint(client, self.client).0, Box::new(idle)] {
            pair.launch(Side::Client, endpoint);
            pair.run(Side::Client).unwrap();
        }
        let Findings { ledger, sessions, .. } = tap.borrow_mut().finish().unwrap();
        Seen { results: ledger.into_findings(), sessions }
    }
}

fn server_setup(edition: Edition, mode: Mode, limits: ServerLimits) -> ServerSetup {
    ServerSetup {
        dialect: edition.dialect(),
        modes: vec![mode],
        keys: Key::simulated().into(),
        limits,
        zero_padding: false,
        fault: None,
        script: Default::default(),
        rng: Rng::simulated(1, "server"),
    }
}

impl Seen {
    #[track_caller]
    fn assert_blames(&self, expected: &[&Requirement]) {
        let blamed: Vec<_> =
            self.results.iter().filter(|each| each.verdict <= Verdict::Warn).collect();
        let expected = expected.iter().map(|each| each.id(PROTOCOL.name));
        assert!(blamed.iter().map(|each| each.id.clone()).eq(expected), "{blamed:#?}");
    }
}
