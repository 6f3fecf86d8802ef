//! BWCTL, versions 0 to 6: a client books one slot with two servers, which run a tool between them.

mod admission;
mod calendar;
mod cases;
mod client;
mod contact;
mod faults;
mod handshake;
mod line;
mod observer;
mod order;
mod performance;
mod policy;
mod request;
mod requirements;
mod server;
#[cfg(test)]
mod tests;
mod tools;
mod wire;

use crate::conformance::{Dialect, Fault, Mode, Protocol, Role, Setting};
use crate::endpoint::Transport;
use crate::wire::Message;
use policy::Policy;

const PORT: u16 = 4_823;

const PAGE: &str = "BWCTL description, not a standard";
const SINCE_V1: &str = "BWCTL description, not a standard, v1+";
const SINCE_V4: &str = "BWCTL description, not a standard, v4+";

const fn dialect(name: &'static str, specs: &'static [&'static str]) -> Dialect {
    let modes = &[Mode::Open, Mode::Authenticated, Mode::Encrypted];
    Dialect {
        protocol: "bwctl",
        name,
        port: PORT,
        specs,
        modes,
        consequences: requirements::CONSEQUENCES,
    }
}

/// By version.
static DIALECTS: [Dialect; 7] = [
    dialect("v0", &[PAGE]),
    dialect("v1", &[PAGE, SINCE_V1]),
    dialect("v2", &[PAGE, SINCE_V1]),
    dialect("v3", &[PAGE, SINCE_V1]),
    dialect("v4", &[PAGE, SINCE_V1, SINCE_V4]),
    dialect("v5", &[PAGE, SINCE_V1, SINCE_V4]),
    dialect("v6", &[PAGE, SINCE_V1, SINCE_V4]),
];

fn version_of(dialect: &Dialect) -> u8 {
    (0..)
        .zip(&DIALECTS)
        .find(|(_, each)| each.name == dialect.name)
        .map_or(0, |(version, _)| version)
}

/// A later version has all that the last known one has.
fn dialect_of(version: u8) -> &'static Dialect {
    &DIALECTS[usize::from(version).min(DIALECTS.len() - 1)]
}

pub static PROTOCOL: Protocol = Protocol {
    name: "bwctl",
    transport: Transport::Tcp,
    dialects: &[
        &DIALECTS[6],
        &DIALECTS[5],
        &DIALECTS[4],
        &DIALECTS[3],
        &DIALECTS[2],
        &DIALECTS[1],
        &DIALECTS[0],
    ],
    server_roles: &[Role::Server],
    client_roles: &[Role::Client],
    requirements: &[requirements::server::ALL, requirements::client::ALL],
    cases: cases::all,
    faults: || Fault::infos(&faults::TABLES),
    vectors: &[],
    messages: &[&[
        wire::ServerGreeting::SPEC,
        wire::ClientGreeting::SPEC,
        wire::ServerOk::SPEC,
        wire::TimeRequest::SPEC,
        wire::TimeResponse::SPEC,
        wire::TestRequest::SPEC,
        wire::TestAccept::SPEC,
        wire::StartSession::SPEC,
        wire::StartAck::SPEC,
        wire::StopSession::SPEC,
    ]],
    is_signal: |_| false,
    needs_whole_stream: Some(&requirements::server::ZERO_PADDING),
    runs_one_case_at_a_time: true,
    settings: &[Setting::Probes, Setting::Direction, Setting::Duration, Setting::Tools],
    vet: order::vet,
    observer: |keys| Box::new(observer::BwctlObserver::new(keys)),
    server: |setup| {
        let mut policy = Policy::with_fault(setup.fault);
        policy.tamper.append(&setup.script);
        policy.interposer.clone().wrap(server::crew(setup, policy))
    },
    client: |setup| {
        let mut policy = Policy::with_fault(setup.fault);
        policy.tamper.append(&setup.script);
        client::endpoint(setup, policy)
    },
};
