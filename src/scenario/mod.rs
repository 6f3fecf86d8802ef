//! Scenario files, and replaying them in the simulator.

mod expect;
mod file;
mod host;

pub use file::Scenario;

use crate::capture::{Dissector, Tap, Writer};
use crate::conformance::{ClientSetup, PATIENCE, ServerLimits, ServerSetup, Side, Toolbox};
use crate::endpoint::Rng;
use crate::keys::{Key, Keyring};
use crate::limits;
use crate::report::{Report, ScenarioRecord};
use crate::sim::{self, Pair};
use anyhow::Result;
use include_dir::{Dir, include_dir};
use std::cell::RefCell;
use std::rc::Rc;

/// The contents of scenarios/.
pub static BUILT_IN: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/scenarios");

impl Scenario {
    /// Adds what happens to `report`. The result depends on nothing but the scenario and the key.
    pub fn replay(&self, key: &Key, writer: Option<Writer>, report: &mut Report) -> Result<()> {
        let Self { protocol, dialect, seed, mode, .. } = *self;
        let keys = Keyring::from(key.clone());
        let tap = Rc::new(RefCell::new(Tap::new(Some(Dissector::new(&[protocol], &keys)), writer)));
        tap.borrow_mut().begin(Pair::recording(protocol.name, Side::Client, PATIENCE));
        let addresses = Pair::addresses(self.ipv6, 0, dialect.port);
        let mut pair = Pair::new(
            seed,
            sim::DEFAULT_START,
            protocol.transport,
            addresses,
            self.paths.clone(),
            (Side::Client, Rc::clone(&tap)),
        )?;

        let server = |name: &str| {
            let (modes, keys, limits) = (
                dialect.modes_beside(&[mode]),
                keys.clone(),
                ServerLimits {
                    reflection: self.reflection,
                    sizes: self.plan.capacity.sizes,
                    ..ServerLimits::unlimited()
                },
            );
            let (fault, rng) =
                (protocol.fault_of(Side::Server, self.fault), Rng::simulated(seed, name));
            (protocol.server)(ServerSetup {
                dialect,
                modes,
                keys,
                limits,
                zero_padding: self.plan.zero_padding,
                fault,
                rng,
            })
        };
        let hosts = self.hosts;
        for (side, host) in [(Side::Client, hosts.client), (Side::Server, hosts.server)] {
            pair.world.skew(pair.host(side), host.clock_offset.0);
        }
        pair.launch(Side::Server, hosts.server.wrap(server("server")));
        if let Some(address) = self.plan.second_server {
            let second = hosts.second_server.wrap(server("second server"));
            let id = pair.add_server(address, self.paths.clone(), second)?;
            pair.world.skew(id, hosts.second_server.clock_offset.0);
        }
        for &address in &self.plan.more_servers {
            pair.add_server(address, self.paths.clone(), server(&format!("server {address}")))?;
        }
        let (client, outcome) = (protocol.client)(ClientSetup {
            toolbox: Toolbox::Simulated,
            dialect,
            server: pair.server,
            modes: vec![mode],
            key: Some(key.clone()),
            max_count: limits::PBKDF2_COUNT,
            patience: PATIENCE,
            plan: self.plan.clone(),
            notices: Rc::default(),
            fault: protocol.fault_of(Side::Client, self.fault),
            rng: Rng::simulated(seed, "client"),
        });
        pair.launch(Side::Client, hosts.client.wrap(client));
        pair.run(Side::Client)?;

        let Tap { dissector, writer, .. } = tap.take();
        writer.map(Writer::commit).transpose()?;
        let (findings, _) = dissector.map(Dissector::finish).unwrap_or_default();
        let measurement = outcome.take().unwrap_or(Err("stuck".to_owned()));
        let expectations = expect::compare(&self.expect, measurement, &findings.sessions)?;
        let scenario = Some(self.name.clone());
        report.results.extend(
            findings
                .ledger
                .into_findings()
                .into_iter()
                .map(|each| crate::conformance::Finding { scenario: scenario.clone(), ..each }),
        );
        report.sessions.extend(
            findings
                .sessions
                .into_iter()
                .map(|each| crate::metrics::Session { scenario: scenario.clone(), ..each }),
        );
        report.scenarios.push(ScenarioRecord { name: self.name.clone(), seed, expectations });
        Ok(())
    }
}
