//! The UDP Speed Test Protocol: RFC 9946, its draft 19, and version 11 of OB-UDPST 8.2.

mod cases;
mod challenge;
mod client;
mod edition;
mod faults;
mod handshake;
mod link;
mod observer;
mod policy;
mod rates;
mod receiver;
mod request;
mod requirements;
mod seal;
mod search;
mod sender;
mod server;
#[cfg(test)]
mod tests;
mod transfer;
mod wire;

use crate::conformance::{Fault, Protocol, Role, Setting, Vector, VectorKind};
use crate::endpoint::Transport;
use crate::wire::Message;
use edition::Edition;
use policy::Policy;

const RFC9946: &str = "RFC 9946";
const RFC9097: &str = "RFC 9097";
const DRAFT: &str = "draft-ietf-ippm-capacity-protocol-19";
/// Version 11 has no specification. Its rules are those of the RFC that OB-UDPST 8.2 keeps.
const V11: &str = "OB-UDPST 8.2";

pub static PROTOCOL: Protocol = Protocol {
    name: "udpst",
    transport: Transport::Udp,
    dialects: &[&edition::RFC_DIALECT, &edition::DRAFT_DIALECT, &edition::V11_DIALECT],
    server_roles: &[Role::Server, Role::Sender, Role::Receiver],
    client_roles: &[Role::Client, Role::Sender, Role::Receiver],
    requirements: requirements::ALL,
    cases: cases::all,
    faults: || Fault::infos(&faults::TABLES),
    vectors: &[
        VectorKind { name: "hmac-sha256", compute: hmac_sha256 },
        VectorKind { name: "udpst-kdf", compute: kdf },
    ],
    messages: &[&[
        wire::Setup::SPEC,
        wire::Null::SPEC,
        wire::Activation::SPEC,
        wire::Load::SPEC,
        wire::Status::SPEC,
    ]],
    is_signal: |pdu| wire::id_of(pdu) != Some(wire::LOAD_ID),
    needs_whole_stream: None,
    runs_one_case_at_a_time: true,
    settings: &[Setting::Direction, Setting::Duration, Setting::Capacity],
    vet: request::vet,
    observer: |keys| Box::new(observer::UdpstObserver::new(keys)),
    server: |setup| {
        let mut policy = Policy::with_fault(setup.fault);
        policy.tamper.append(&setup.script);
        server::Server::new(setup, policy).wrapped()
    },
    client: |setup| {
        let mut policy = Policy::with_fault(setup.fault);
        policy.tamper.append(&setup.script);
        client::endpoint(setup, policy)
    },
};

fn hmac_sha256(given: &Vector) -> Result<Vector, String> {
    let digest = crate::crypto::hmac_sha256(given.bytes("key")?, given.bytes("data")?);
    Ok(Vector::of([("digest", &digest), ("first_128_bits", &digest[..16])]))
}

fn kdf(given: &Vector) -> Result<Vector, String> {
    let (time, len) = (given.number("time", u32::MAX)?, given.number("length", 1_024)?);
    Ok(Vector::of([("keys", &seal::kdf(given.bytes("key")?, time, len as usize))]))
}
