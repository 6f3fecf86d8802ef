//! The One-Way Active Measurement Protocol: RFC 4656, and its draft of 2003.

mod batch;
mod cases;
mod client;
mod commands;
mod faults;
mod observer;
mod policy;
mod receiver;
mod requirements;
mod schedule;
mod sender;
mod server;
#[cfg(test)]
mod tests;
mod wire;

use crate::conformance::{Dialect, Fault, Mode, Protocol, Role, Setting};
use crate::endpoint::Transport;
use crate::wamp::{self, DRAFT06, Edition, RFC4656};
use crate::wire::Message;
use policy::Policy;

const MODES: &[Mode] = &[Mode::Open, Mode::Authenticated, Mode::Encrypted];

static RFC: Dialect = Dialect {
    protocol: "owamp",
    name: "rfc4656",
    port: 861,
    specs: &[RFC4656],
    modes: MODES,
    consequences: requirements::CONSEQUENCES,
};
static DRAFT: Dialect = Dialect {
    protocol: "owamp",
    name: "draft-06",
    port: 861,
    specs: &[DRAFT06],
    modes: MODES,
    consequences: requirements::CONSEQUENCES,
};

fn dialect_of(edition: Edition) -> &'static Dialect {
    if edition == Edition::Draft { &DRAFT } else { &RFC }
}

pub static PROTOCOL: Protocol = Protocol {
    name: "owamp",
    transport: Transport::Tcp,
    dialects: &[&RFC, &DRAFT],
    // A client receives too, but never shows its records.
    server_roles: &[Role::Server, Role::Sender, Role::Receiver],
    client_roles: &[Role::Client, Role::Sender],
    requirements: &[
        wamp::requirements::server::ALL,
        wamp::requirements::client::ALL,
        wamp::requirements::sender::ALL,
        requirements::server::ALL,
        requirements::receiver::ALL,
        requirements::client::ALL,
        requirements::sender::ALL,
    ],
    cases: cases::all,
    faults: || [Fault::infos(&wamp::faults::TABLES), Fault::infos(&faults::TABLES)].concat(),
    vectors: schedule::VECTOR_KINDS,
    messages: &[
        wamp::MESSAGES,
        &[
            wire::Slot::SPEC,
            wire::DescriptionHeader::SPEC,
            wire::PacketsSent::SPEC,
            wire::SkipRange::SPEC,
            wire::FetchSession::SPEC,
            wire::FetchAck::SPEC,
            wire::RecordCount::SPEC,
            wire::Record::SPEC,
        ],
    ],
    is_signal: |_| false,
    needs_whole_stream: Some(&wamp::requirements::server::MBZ),
    runs_one_case_at_a_time: false,
    settings: &[Setting::Probes, Setting::Control, Setting::Direction, Setting::Records],
    vet: client::vet,
    observer: |keys| Box::new(observer::OwampObserver::new(keys)),
    server: |setup| {
        let mut policy = Policy::with_fault(setup.fault);
        policy.base.tamper.append(&setup.script);
        server::Server::endpoint(setup, policy)
    },
    client: |setup| {
        let mut policy = Policy::with_fault(setup.fault);
        policy.base.tamper.append(&setup.script);
        wamp::client::endpoint(&policy.base.clone(), |io| client::measure(io, setup, policy))
    },
};
