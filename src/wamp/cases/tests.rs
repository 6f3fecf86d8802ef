//! For tests: plays a script against a server that no named fault describes.

use crate::capture::{Dissector, Tap};
use crate::conformance::{
    CaseResult, Mode, PATIENCE, Protocol, ServerLimits, ServerSetup, Sheet, Side, Trial, Verdict,
};
use crate::endpoint::{Endpoint, Rng, Script};
use crate::keys::{Key, Keyring};
use crate::path::Path;
use crate::sim::{self, Pair};
use std::cell::RefCell;
use std::rc::Rc;

pub struct Bench {
    pub mode: Mode,
    protocol: &'static Protocol,
    tap: Rc<RefCell<Tap>>,
    sheet: Rc<RefCell<Sheet>>,
    played: u16,
}

impl Bench {
    pub fn new(protocol: &'static Protocol) -> Self {
        let dissector = Dissector::new(&[protocol], &Key::simulated().into());
        let tap = Rc::new(RefCell::new(Tap::new(Some(dissector), None)));
        tap.borrow_mut().begin(Pair::recording(protocol.name, Side::Client, PATIENCE));
        Self { mode: Mode::Open, protocol, tap, sheet: Rc::default(), played: 0 }
    }

    /// Demands that `script` comes to its end. Each call meets another server.
    pub fn play(
        mut self,
        server: impl FnOnce(ServerSetup) -> Box<dyn Endpoint>,
        script: impl AsyncFnOnce(&mut Trial) -> CaseResult + 'static,
    ) -> Self {
        self.played += 1;
        let (dialect, seed) = (self.protocol.dialects[0], u64::from(self.played));
        let mut pair = Pair::new(
            seed,
            sim::DEFAULT_START,
            self.protocol.transport,
            Pair::addresses(false, 0, dialect.port + self.played),
            [(); 2].map(|()| "delay=5ms".parse::<Path>().unwrap()),
            (Side::Client, Rc::clone(&self.tap)),
        )
        .unwrap();
        let mut setup: Option<ServerSetup> = None;
        let (script, outcome) = Script::new(|io| {
            let mut trial = Trial {
                io,
                rng: Rng::simulated(seed, "trial"),
                dialect,
                server: pair.server,
                modes: vec![self.mode],
                keys: Keyring::from(Key::simulated()),
                max_count: crate::limits::PBKDF2_COUNT,
                receiver_port: None,
                max_rate: crate::suite::MAX_RATE,
                patience: PATIENCE,
                wait: PATIENCE,
                verdicts: Rc::clone(&self.sheet),
            };
            setup = Some(trial.server_setup(ServerLimits::default()));
            async move { script(&mut trial).await }
        });
        pair.launch(Side::Server, server(setup.unwrap()));
        pair.launch(Side::Client, Box::new(script));
        pair.run(Side::Client).unwrap();
        assert_eq!(outcome.take(), Some(Ok(())));
        self
    }

    pub fn judge(self) -> Verdicts {
        let (mut findings, _) = self.tap.take().dissector.unwrap().finish();
        let (party, mut sheet) = findings.ledger.take_side(Side::Server);
        sheet.merge(self.sheet.take());
        findings.ledger.file(self.protocol.dialects[0], party.unwrap(), sheet);
        let results = findings.ledger.into_findings().into_iter();
        Verdicts(results.map(|it| (it.id.split_once('.').unwrap().1.into(), it.verdict)).collect())
    }
}

/// By id, without the protocol's name.
pub struct Verdicts(Vec<(String, Verdict)>);

impl Verdicts {
    /// The failures and warnings.
    pub fn blamed(&self) -> Vec<&str> {
        self.0.iter().filter(|(_, it)| *it <= Verdict::Warn).map(|(id, _)| id.as_str()).collect()
    }

    pub fn of(&self, id: &str) -> Option<Verdict> {
        self.0.iter().filter(|(each, _)| each == id).map(|&(_, verdict)| verdict).min()
    }
}
