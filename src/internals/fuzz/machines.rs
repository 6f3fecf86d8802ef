//! A reference client and server in the simulator, of which one lies. The observer judges it all.

use super::edit::Edit;
use super::{pick, render};
use crate::conformance::Side;
use crate::document::Document;
use crate::endpoint::{Action, Endpoint, Event, Interposer, Outbox};
use crate::keys::Key;
use crate::registry::PROTOCOLS;
use crate::scenario::Scenario;
use crate::time::{Instant, Now, Span};
use std::rc::Rc;

/// A changed field may ask for hours of load, which is work and no hang. So an endpoint is ended
/// after so many events and actions.
const BUDGET: u32 = 3_000;

/// The measurement, and what becomes of the messages that the liar sends.
#[derive(Debug, arbitrary::Arbitrary)]
pub struct Exchange {
    protocol: u8,
    dialect: u8,
    mode: u8,
    variant: u8,
    /// Each with the number of its message.
    lies: Vec<(u8, Lie)>,
}

#[derive(Debug, Clone, arbitrary::Arbitrary)]
enum Lie {
    Change(Edit),
    Repeat,
    Drop,
    Delay { tenths: u8 },
    HangUp,
}

/// Our server against a client that lies.
pub fn server(exchange: Exchange) {
    play(exchange, Side::Client);
}

/// Our client against a server that lies.
pub fn client(exchange: Exchange) {
    play(exchange, Side::Server);
}

/// The keys of a scenario, besides its protocol and mode.
fn variants(protocol: &str) -> &'static [&'static str] {
    match protocol {
        "udpst" => &[
            "test.duration = '1s'\ntest.max_bandwidth = '1Mbit'\ntest.direction = 'up'",
            "test.duration = '1s'\ntest.max_bandwidth = '1Mbit'\ntest.direction = 'down'",
        ],
        "bwctl" => &["tool.name = 'ping'", "test.duration = '1s'\ntool.bandwidth = '100kbit'"],
        "stamp" => &[
            "test.packets = 4",
            "test.packets = 4\ntwo_way.tlvs = ['cos', 'location', 'follow-up']",
        ],
        "twamp" => &[
            "test.packets = 4\ntest.sessions = 2",
            "test.packets = 4\ntwo_way.extensions = ['individual-control', 'reflect-octets']",
        ],
        _ => &["test.packets = 4"],
    }
}

fn play(exchange: Exchange, liar: Side) {
    let protocol = pick(PROTOCOLS, exchange.protocol);
    let dialect = pick(protocol.dialects, exchange.dialect);
    let text = format!(
        "protocol = '{}'\ndialect = '{}'\ntest.mode = '{}'\n{}",
        protocol.name,
        dialect.name,
        pick(dialect.modes, exchange.mode),
        pick(variants(protocol.name), exchange.variant)
    );
    let scenario = Scenario::parse(&Document { name: String::new(), text }, None);
    let (scenario, lies) = (scenario.expect("the scenario is sound"), Rc::from(exchange.lies));
    let wrap = |side: Side, inner: Box<dyn Endpoint>| {
        let hooks = if side == liar { lying(Rc::clone(&lies)) } else { Interposer::default() };
        hooks.wrap(Bounded { inner, left: BUDGET })
    };
    if let Ok(report) = scenario.replay_with(0, &Key::simulated(), None, &wrap) {
        render(&report);
    }
}

fn lying(lies: Rc<[(u8, Lie)]>) -> Interposer {
    let (mut hooks, mut sent) = (Interposer::default(), 0_usize);
    hooks.actions(move |mut action, _| {
        let (mut copies, mut delay, mut last) = (1, Span::ZERO, None);
        let (handle, octets) = match &mut action {
            Action::Send { conn, bytes } => (*conn, bytes),
            Action::SendTo { socket, datagram } | Action::Signal { socket, datagram } => {
                (*socket, &mut datagram.payload)
            }
            _ => return vec![(delay, action)],
        };
        for (_, lie) in lies.iter().filter(|(number, _)| usize::from(number % 32) == sent) {
            match lie {
                Lie::Change(edit) => edit.apply(octets),
                Lie::Repeat => copies += 1,
                Lie::Drop => copies = 0,
                Lie::Delay { tenths } => delay = Span::millis(i64::from(*tenths) * 100),
                Lie::HangUp => last = Some(Action::Close { handle }),
            }
        }
        sent += 1;
        std::iter::repeat_n(action, copies).chain(last).map(|action| (delay, action)).collect()
    });
    hooks
}

struct Bounded {
    inner: Box<dyn Endpoint>,
    left: u32,
}

impl Endpoint for Bounded {
    fn handle(&mut self, now: Now, event: Event, out: &mut Outbox) {
        if self.left > 0 {
            let actions = out.divert(|out| self.inner.handle(now, event, out));
            self.left = self.left.saturating_sub(1 + actions.len() as u32);
            actions.into_iter().for_each(|action| out.push(action));
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.inner.deadline().filter(|_| self.left > 0)
    }

    fn is_done(&self) -> bool {
        self.left == 0 || self.inner.is_done()
    }
}
