//! The Two-Way Active Measurement Protocol: RFC 5357, with the mixed mode of RFC 5618 and five extensions.

mod cases;
mod client;
mod extensions;
mod faults;
pub mod observer;
mod policy;
mod reflector;
mod requirements;
mod sender;
mod server;
pub mod wire;

use crate::conformance::{Dialect, Fault, Mode, Protocol, Role, Setting};
use crate::endpoint::Transport;
use crate::wamp::{self, RFC4656, RFC5357};
use crate::wire::Message;
use policy::Policy;

const RFC5618: &str = "RFC 5618";
const RFC5938: &str = "RFC 5938";
const RFC6038: &str = "RFC 6038";
const RFC7750: &str = "RFC 7750";
pub const RFC8186: &str = "RFC 8186";

static DIALECT: Dialect = Dialect {
    protocol: "twamp",
    name: "rfc5357",
    port: 862,
    specs: &[RFC5357, RFC5618, RFC4656, RFC5938, RFC6038, RFC7750, RFC8186],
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
        requirements::extensions::server::ALL,
        requirements::extensions::reflector::ALL,
        requirements::extensions::client::ALL,
        requirements::extensions::sender::ALL,
    ],
    cases: cases::all,
    faults: || [Fault::infos(&wamp::faults::TABLES), Fault::infos(&faults::TABLES)].concat(),
    vectors: wamp::vectors::KINDS,
    messages: &[wamp::MESSAGES, &[wire::Reply::SPEC, extensions::Batch::SPEC]],
    is_signal: |_| false,
    needs_whole_stream: Some(&wamp::requirements::server::MBZ),
    runs_one_case_at_a_time: false,
    settings: &[Setting::Probes, Setting::Control, Setting::Extensions],
    vet: |_| Ok(()),
    observer: |keys| Box::new(observer::TwampObserver::new(keys)),
    server: |setup| {
        let mut policy = Policy::with_fault(setup.fault);
        policy.base.tamper.append(&setup.script);
        let offers =
            faults::allows_extensions(setup.fault) && !setup.limits.reflection.no_extensions;
        policy.base.features = if offers { extensions::all() } else { 0 };
        server::Server::endpoint(setup, policy)
    },
    client: |mut setup| {
        let mut policy = Policy::with_fault(setup.fault).base;
        policy.tamper.append(&setup.script);
        setup.plan.two_way.extensions.retain(|_| faults::allows_extensions(setup.fault));
        wamp::client::endpoint(&policy.clone(), |io| client::measure(io, setup, policy))
    },
};
