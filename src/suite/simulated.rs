//! The stage on which the peer is a reference endpoint in the simulator.

use super::{Outcome, Played, Stage, Suite};
use crate::capture::{Dissector, Meddling, Recording, Tap, Writer};
use crate::conformance::{
    Capacity, ClientSetup, Direction, Extension, FaultInfo, Ledger, Mode, Plan, ServerLimits,
    ServerSetup, Setting, Side, TlvChoice, Toolbox, TwoWay,
};
use crate::endpoint::{Endpoint, FrameNumber, Rng};
use crate::path::Path;
use crate::report::Report;
use crate::sim::{self, Pair};
use crate::time::{Span, WallTime};
use crate::wire::Dscp;
use anyhow::Result;
use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;

#[derive(Clone)]
pub struct SimOptions {
    pub fault: Option<FaultInfo>,
    pub seed: u64,
    pub ipv6: bool,
    /// Forward and reverse.
    pub paths: [Path; 2],
}

impl Default for SimOptions {
    fn default() -> Self {
        let path = Path { delay: Span::millis(5), ..Path::default() };
        Self { fault: None, seed: 0, ipv6: false, paths: [path.clone(), path] }
    }
}

/// What is tested in place of the reference endpoints.
#[derive(Clone, Copy, Default)]
pub struct Subject<'a> {
    pub server: Option<&'a dyn Fn(ServerSetup) -> Box<dyn Endpoint>>,
    pub client: Option<&'a dyn Fn(ClientSetup) -> Box<dyn Endpoint>>,
}

struct SimStage<'a> {
    suite: &'a Suite,
    subject: Subject<'a>,
    fault: Option<&'static str>,
    pair: Pair,
    tap: Rc<RefCell<Tap>>,
    rng: Rng,
    /// The modes of the server under test.
    served: Vec<Mode>,
}

/// Runs each suite against the reference endpoint of its side, and judges them in one report.
pub fn simulate(
    suites: &[Suite],
    options: &SimOptions,
    writer: Option<Writer>,
    subject: Subject<'_>,
) -> Result<Report> {
    let tap = Rc::new(RefCell::new(Tap::new(None, writer)));
    let (mut report, mut joined, mut start) =
        (Report::new("check"), Ledger::default(), sim::DEFAULT_START);
    let mut outcomes = Vec::new();
    for suite in suites {
        tap.borrow_mut().dissector = Some(Dissector::new(&[suite.protocol], &suite.keys));
        let mut stage = SimStage::new(suite, subject, options, start, &tap)?;
        let outcome: Outcome = suite.run(&mut stage, &mut |_, _| {})?;
        start = start + stage.pair.world.elapsed() + Span::secs(1);
        let (mut findings, _) =
            tap.borrow_mut().dissector.take().map(Dissector::finish).unwrap_or_default();
        suite.conclude(&outcome, stage.server(), &mut findings.ledger, &mut joined);
        report.sessions.append(&mut findings.sessions);
        outcomes.push(outcome);
    }
    report.results = joined.into_findings();
    for (suite, outcome) in suites.iter().zip(outcomes) {
        suite.narrow(&outcome, &mut report);
        report.cases.extend(outcome.cases);
        report.incomplete = report.incomplete.or(outcome.incomplete);
    }
    tap.borrow_mut().writer.take().map(Writer::commit).transpose()?;
    Ok(report)
}

impl<'a> SimStage<'a> {
    fn new(
        suite: &'a Suite,
        subject: Subject<'a>,
        options: &SimOptions,
        start: WallTime,
        tap: &Rc<RefCell<Tap>>,
    ) -> Result<Self> {
        let (protocol, tester) = (suite.protocol, suite.side.other());
        let meddling = Meddling::of(options.paths.clone().map(Into::into).iter());
        tap.borrow_mut().begin(Recording {
            meddling,
            ..Pair::recording(protocol.name, tester, suite.patience)
        });
        // Each suite has hosts of its own, so that one capture can hold both.
        let addresses =
            Pair::addresses(options.ipv6, u8::from(suite.side == Side::Client), suite.dialect.port);
        let paths = options.paths.clone();
        let pair = Pair::new(
            options.seed,
            start,
            protocol.transport,
            addresses,
            paths,
            (tester, Rc::clone(tap)),
        )?;
        let fault = protocol.fault_of(suite.side, options.fault);
        let rng = Rng::simulated(options.seed, &format!("{} suite", suite.side));
        Ok(Self { suite, subject, fault, pair, tap: Rc::clone(tap), rng, served: Vec::new() })
    }

    /// Starts the server, or starts it again if it cannot have `asked` beside the modes it has.
    fn serve(&mut self, asked: &[Mode]) {
        let Suite { protocol, dialect, .. } = *self.suite;
        let modes = dialect.modes_beside(asked);
        if modes != self.served {
            self.served = modes.clone();
            let (keys, limits) = (self.suite.keys.clone(), ServerLimits::default());
            let setup = ServerSetup {
                dialect,
                modes,
                keys,
                limits,
                zero_padding: false,
                fault: self.fault,
                script: Default::default(),
                rng: self.rng(),
            };
            self.pair.launch(Side::Server, self.subject.server.unwrap_or(&protocol.server)(setup));
        }
    }
}

impl Stage for SimStage<'_> {
    fn server(&self) -> SocketAddr {
        self.pair.server
    }

    fn rng(&mut self) -> Rng {
        self.rng.fork()
    }

    fn play(
        &mut self,
        tester: Box<dyn Endpoint>,
        modes: &[Mode],
        direction: Option<Direction>,
    ) -> Result<Played> {
        let Suite { protocol, dialect, side, max_count, patience, .. } = *self.suite;
        if side == Side::Server {
            self.serve(modes);
        }
        self.pair.launch(side.other(), tester);
        if side == Side::Client {
            // With a DSCP, padding and options, so that there is something to get wrong about them.
            let (interval, timeout) = (Span::millis(30), Span::secs(1));
            let plan = Plan {
                packets: 30,
                interval,
                timeout,
                dscp: Dscp::EF,
                padding: Some(100),
                two_way: TwoWay {
                    extensions: Extension::ALL.to_vec(),
                    tlvs: TlvChoice::UNKEYED.to_vec(),
                    ..TwoWay::default()
                },
                direction,
                capacity: Capacity {
                    random_payload: true,
                    checksum: true,
                    max_bandwidth: Some(self.suite.max_rate),
                    ..Capacity::default()
                },
                ..Plan::default()
            };
            // The tester is both ends of a tool's test.
            let plan = match protocol.settings.contains(&Setting::Tools) {
                true => Plan {
                    second_server: Some(self.server()),
                    test_time: Some(timeout),
                    ..Plan::default()
                },
                false => plan,
            };
            let (server, modes, key) =
                (self.server(), modes.to_vec(), self.suite.keys.all().first().cloned());
            let setup = ClientSetup {
                toolbox: Toolbox::Simulated,
                dialect,
                server,
                modes,
                key,
                max_count,
                patience: patience * 2,
                plan,
                notices: Rc::default(),
                fault: self.fault,
                script: Default::default(),
                rng: self.rng(),
            };
            let reference = |setup: ClientSetup| (protocol.client)(setup).0;
            self.pair.launch(Side::Client, self.subject.client.unwrap_or(&reference)(setup));
        }
        self.pair.run(side.other())?;
        Ok(Played::Done)
    }

    fn last_frame(&self) -> FrameNumber {
        self.tap.borrow().last_frame()
    }
}
