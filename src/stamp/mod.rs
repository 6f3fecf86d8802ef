//! The two-way protocols that have no control connection: STAMP (RFC 8762 and 8972), and TWAMP Light
//! (RFC 5357 Appendix I). Their packets are nearly alike, so they share their roles and their judge.

mod answers;
mod cases;
mod faults;
mod observer;
mod policy;
mod reflector;
mod requirements;
mod sender;
#[cfg(test)]
mod tests;
mod tlv;
mod wire;

use crate::conformance::{Dialect, Fault, Mode, Protocol, Role, Setting};
use crate::endpoint::Transport;
use crate::twamp::RFC8186;
use crate::wamp::{RFC4656, RFC5357};
use crate::wire::Message;
use policy::Policy;

const RFC8762: &str = "RFC 8762";
const RFC8972: &str = "RFC 8972";
/// RFC 8545.
const PORT: u16 = 862;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flavour {
    Light,
    Stamp,
}

static LIGHT_DIALECT: Dialect = Dialect {
    protocol: "twamp-light",
    name: "rfc5357",
    port: PORT,
    specs: &[RFC5357, RFC4656, RFC8186],
    modes: &[Mode::Open],
    consequences: requirements::CONSEQUENCES,
};

static STAMP_DIALECT: Dialect = Dialect {
    protocol: "stamp",
    name: "rfc8762",
    port: PORT,
    specs: &[RFC8762, RFC8972],
    modes: &[Mode::Open, Mode::Authenticated],
    consequences: requirements::CONSEQUENCES,
};

impl Flavour {
    fn of(dialect: &Dialect) -> Self {
        if dialect.protocol == STAMP_DIALECT.protocol { Self::Stamp } else { Self::Light }
    }

    fn dialect(self) -> &'static Dialect {
        if self == Self::Stamp { &STAMP_DIALECT } else { &LIGHT_DIALECT }
    }
}

pub static STAMP: Protocol = Protocol {
    name: "stamp",
    transport: Transport::Udp,
    dialects: &[&STAMP_DIALECT],
    server_roles: &[Role::Reflector],
    client_roles: &[Role::Sender],
    requirements: requirements::STAMP,
    cases: || cases::all(Flavour::Stamp),
    faults: || Fault::infos(&[faults::SHARED, faults::STAMP]),
    vectors: &[],
    messages: &[&[wire::Probe::SPEC, wire::Reply::SPEC]],
    is_signal: |_| false,
    needs_whole_stream: None,
    runs_one_case_at_a_time: false,
    settings: &[Setting::Probes, Setting::Ptp, Setting::Tlvs],
    vet: |_| Ok(()),
    observer: |keys| Box::new(observer::FlowObserver::new(Flavour::Stamp, keys)),
    server: reflector::endpoint,
    client: sender::endpoint,
};

pub static LIGHT: Protocol = Protocol {
    name: "twamp-light",
    dialects: &[&LIGHT_DIALECT],
    requirements: requirements::LIGHT,
    cases: || cases::all(Flavour::Light),
    faults: || Fault::infos(&[faults::SHARED, faults::LIGHT]),
    settings: &[Setting::Probes, Setting::Ptp],
    observer: |keys| Box::new(observer::FlowObserver::new(Flavour::Light, keys)),
    ..STAMP
};
