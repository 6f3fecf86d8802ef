//! The two suites.

mod client;
mod link;
mod login;
mod robustness;
mod slots;

pub use robustness::{CUT_OCTETS, EXCESS_OCTETS};

use super::contact::{Contact, Dial};
use super::line::Trouble;
use super::policy::Policy;
use super::wire::*;
use super::{order, version_of};
use crate::conformance::{Case, Halt, Plan, Trial};
use crate::endpoint::Action;
use crate::rate::Rate;
use crate::time::{ErrorEstimate, Span};

/// The first piece of a message that is sent in two.
pub const PIECE_OCTETS: usize = 7;
const PIECE_GAP: Span = Span::millis(50);

pub fn all() -> Vec<Case> {
    [link::cases(), login::cases(), slots::cases(), robustness::cases(), client::cases()].concat()
}

fn dial(trial: &Trial) -> Dial {
    let (version, key) = (version_of(trial.dialect), trial.keys.all().first().cloned());
    Dial {
        server: trial.server,
        version,
        modes: trial.modes.clone(),
        key,
        patience: trial.patience,
        policy: Policy::default(),
    }
}

async fn open(trial: &mut Trial) -> Result<Contact, Trouble> {
    dial(trial).open(&trial.io, &mut trial.rng).await
}

/// What we claim for the other end's clock. We keep to the server's own, so it can be small.
fn our_error() -> ErrorEstimate {
    ErrorEstimate::new(true, Span::millis(100))
}

/// The least test with `tool`, between the server and us, `lead` from now.
fn request(contact: &Contact, tool: Tools, is_b: bool, lead: Span) -> TestRequest {
    let mut plan = Plan {
        packets: 2,
        interval: Span::millis(200),
        test_time: Some(Span::secs(2)),
        ..Plan::default()
    };
    (plan.tool.bandwidth, plan.tool.last_ttl) =
        ((contact.line.version >= 4).then_some(Rate::mbit(1)), Some(1));
    let (mut request, ends) = (order::request(&plan, tool).for_end(is_b), contact.line.ends);
    request.set_addresses(if is_b {
        [ends.local.ip(), ends.peer.ip()]
    } else {
        [ends.peer.ip(), ends.local.ip()]
    });
    let requested = contact.now() + lead;
    TestRequest {
        duration_s: 2,
        requested,
        latest: requested + Span::secs(600),
        error: our_error(),
        ..request
    }
}

/// The first tool of the first of these kinds that the server has.
fn tool_of(contact: &Contact, kinds: &[Kind]) -> Result<Tools, Halt> {
    let is_plain = |tool: &Tools| *tool != Tools::OWAMP;
    let found = kinds.iter().find_map(|&kind| {
        contact.tools.each().filter(is_plain).find(|tool| tool.kind() == Some(kind))
    });
    found.ok_or(Halt::Skip(format!(
        "it takes another tool than the server offers: {}",
        contact.tools
    )))
}

/// Sends every message in two pieces.
fn split(policy: &mut Policy) {
    policy.interposer.actions(|action, _| match action {
        Action::Send { conn, mut bytes } if bytes.len() > PIECE_OCTETS => {
            let rest = bytes.split_off(PIECE_OCTETS);
            vec![
                (Span::ZERO, Action::Send { conn, bytes }),
                (PIECE_GAP, Action::Send { conn, bytes: rest }),
            ]
        }
        _ => vec![(Span::ZERO, action)],
    });
}
