//! The Two-Way Active Measurement Protocol: RFC 5357, with the mixed mode of RFC 5618.

mod cases;
mod client;
mod faults;
mod observer;
mod policy;
mod reflector;
mod requirements;
mod sender;
mod server;
mod wire;

use crate::conformance::{Dialect, Fault, Mode, Protocol, Role, Setting};
use crate::endpoint::Transport;
use crate::wamp::{self, RFC4656, RFC5357};
use policy::Policy;

const RFC5618: &str = "RFC 5618";

static DIALECT: Dialect = Dialect {
    protocol: "twamp",
    name: "rfc5357",
    port: 862,
    specs: &[RFC5357, RFC5618, RFC4656],
    modes: &[Mode::Open, Mode::Authenticated, Mode::Encrypted, Mode::Mixed],
    consequences: &[],
};

pub static PROTOCOL: Protocol = Protocol {
    name: "twamp",
    transport: Transport::Tcp,
    dialects: &[&DIALECT],
    server_roles: &[Role::Server, Role::Reflector],
    client_roles: &[Role::Client, Role::Sender],
    requirements: &[
        wamp::requirements::server::ALL,
        wamp::requirements::client::ALL,
        wamp::requirements::sender::ALL,
        requirements::server::ALL,
        requirements::reflector::ALL,
        requirements::client::ALL,
        requirements::sender::ALL,
    ],
    cases: cases::all,
    faults: || [Fault::infos(&wamp::faults::TABLES), Fault::infos(&faults::TABLES)].concat(),
    vectors: wamp::vectors::KINDS,
    settings: &[Setting::Probes, Setting::Control],
    vet: |_| Ok(()),
    observer: |keys| Box::new(observer::TwampObserver::new(keys)),
    server: |setup| {
        let policy = Policy::with_fault(setup.fault);
        server::Server::endpoint(setup, policy)
    },
    client: |setup| {
        let policy = Policy::with_fault(setup.fault).base;
        wamp::client::endpoint(&policy.clone(), |io| client::measure(io, setup, policy))
    },
};
