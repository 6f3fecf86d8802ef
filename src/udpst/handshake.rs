//! A client's control phase on one connection (RFC 9946 §6 and §7).

use super::Edition;
use super::link::{Flaw, Link};
use super::receiver::Receiver;
use super::request::Identity;
use super::seal::{self, Proof};
use super::wire::*;
use crate::conformance::Side;
use crate::endpoint::{Datagram, Outbox};
use crate::time::{Instant, Now, Span, WallTime};
use crate::wire::Message;
use std::net::SocketAddr;

/// The protocol has no retransmission, but nothing forbids it, and a server loses little by it.
const REPEAT: Span = Span::millis(500);
/// How long an answer in another dialect is waited for.
const INQUIRY: Span = Span::secs(1);

#[derive(PartialEq)]
enum Step {
    Setup,
    Activation,
    /// The server was silent, and has been asked in the other dialects.
    Inquiry,
}

pub struct Handshake {
    pub link: Link,
    identity: Identity,
    server: SocketAddr,
    setup: Setup,
    pub activation: Activation,
    /// Counts the load that overtakes the Activation Response, or comes while that is lost.
    pub early: Receiver,
    step: Step,
    /// The request that awaits its response, and when to send it again and to give up.
    pdu: Option<Vec<u8>>,
    repeat: Instant,
    give_up: Instant,
    /// What an answer said that could not be verified.
    hearsay: Option<String>,
}

impl Handshake {
    pub fn start(
        now: Now,
        identity: Identity,
        link: Link,
        setup: Setup,
        activation: Activation,
        out: &mut Outbox,
    ) -> Self {
        let (server, step, at) = (link.peer, Step::Setup, now.instant);
        let mut handshake = Self {
            link,
            identity,
            server,
            setup,
            early: Receiver::new(activation.trial(), activation.sub_interval()),
            activation,
            step,
            pdu: None,
            repeat: at,
            give_up: at,
            hearsay: None,
        };
        handshake.ask(now, &handshake.setup.clone(), out);
        handshake
    }

    fn ask<M: Pdu>(&mut self, now: Now, request: &M, out: &mut Outbox) {
        self.pdu = self.link.seal(now.wall.unix_seconds(), request);
        self.give_up = now.instant + self.link.policy.handshake;
        self.send(now, out);
    }

    fn send(&mut self, now: Now, out: &mut Outbox) {
        self.pdu.iter().for_each(|pdu| self.link.send_sealed(pdu.clone(), out));
        self.repeat = now.instant + REPEAT;
    }

    pub fn deadline(&self) -> Instant {
        self.repeat.min(self.give_up)
    }

    pub fn wake(&mut self, now: Now, out: &mut Outbox) -> Result<(), String> {
        let waited = self.link.policy.handshake;
        match (&self.step, &self.hearsay) {
            _ if now.instant < self.deadline() => {}
            _ if now.instant < self.give_up => self.send(now, out),
            (Step::Setup, None) => self.inquire(now, out),
            (_, Some(hearsay)) => return Err(hearsay.clone()),
            (Step::Activation, None) => {
                return Err(format!(
                    "no Activation Response came from {} in {waited}; a firewall may block that port",
                    self.link.peer
                ));
            }
            (Step::Inquiry, None) => return Err(silence(self.link.mode, waited)),
        }
        Ok(())
    }

    fn inquire(&mut self, now: Now, out: &mut Outbox) {
        let time = now.wall.unix_seconds();
        for edition in Edition::ALL.into_iter().filter(|&edition| edition != self.identity.edition)
        {
            let mut link = self.identity.speaking(edition).link(
                self.link.socket,
                self.server,
                time,
                self.link.rng.fork(),
            );
            link.send(now, &Setup { version: edition.version(), ..self.setup.clone() }, out);
        }
        (self.step, self.pdu, self.give_up) = (Step::Inquiry, None, now.instant + INQUIRY);
    }

    /// Gives the terms once the server has accepted the test.
    pub fn receive(
        &mut self,
        now: Now,
        datagram: &Datagram,
        arrived: WallTime,
        out: &mut Outbox,
    ) -> Result<Option<Activation>, String> {
        let pdu = &datagram.payload[..];
        match self.step {
            _ if datagram.peer != self.link.peer => {}
            Step::Activation if id_of(pdu) == Some(LOAD_ID) && !self.is_response(pdu) => {
                if let Ok(load @ Load { action: TESTING, .. }) = self.link.read_load(pdu) {
                    self.early.count(now.instant, &load, arrived);
                }
            }
            Step::Activation => match self.link.read::<Activation>(now, pdu) {
                Ok(terms) if terms.code == Code::OK.0 => return self.vet(terms).map(Some),
                Ok(terms) => {
                    return Err(format!(
                        "the server refused the test's parameters (cmdResponse {})",
                        terms.code
                    ));
                }
                Err(Flaw::Size | Flaw::Id) => {}
                Err(flaw) => {
                    self.hearsay = Some(format!("the server's Activation Response {flaw}"))
                }
            },
            Step::Setup => match self.link.read::<Setup>(now, pdu) {
                Ok(response) if response.command != RESPONSE => {}
                Ok(response) if response.code != Code::OK => {
                    return Err(refusal(&response, self.link.edition));
                }
                Ok(response) if response.version != self.setup.version => {
                    return Err(format!(
                        "the server accepted the test in protocol version {}",
                        response.version
                    ));
                }
                Ok(response) if response.test_port == 0 => {
                    return Err("the server accepted the test, but named port 0".to_owned());
                }
                Ok(response) => {
                    self.link.peer.set_port(response.test_port);
                    (self.step, self.hearsay) = (Step::Activation, None);
                    self.ask(now, &self.activation.clone(), out);
                }
                Err(flaw) => self.hearsay = Some(hearsay(&self.link, pdu, flaw)),
            },
            Step::Inquiry => {
                if let Some(edition) =
                    Edition::of_setup(pdu).filter(|&edition| edition != self.link.edition)
                {
                    let response = Setup::decode(edition.layout(), pdu);
                    match response.code {
                        Code::VERSION => {}
                        code if code.is_about_keys() => {
                            self.hearsay = Some(format!(
                                "{}; it does answer --dialect {}, which may be all that it speaks",
                                silence(self.link.mode, self.link.policy.handshake),
                                edition.dialect().name
                            ))
                        }
                        _ => return Err(other_dialect(edition)),
                    }
                }
            }
        }
        Ok(None)
    }

    /// An encrypted response may happen to begin like a Load.
    fn is_response(&self, pdu: &[u8]) -> bool {
        seal::open(self.link.edition, Kind::Activation, pdu, self.link.keys.as_ref(), Side::Server)
            .digest
            == Proof::Right
    }

    fn vet(&self, terms: Activation) -> Result<Activation, String> {
        if terms.direction != self.activation.direction {
            Err("the server changed the test's direction".to_owned())
        } else if terms.trial_ms == 0 || terms.sub_interval() == Span::ZERO || terms.duration_s == 0
        {
            Err("the server set an interval of the test to zero".to_owned())
        } else if terms.duration_s > self.activation.duration_s.max(10) {
            Err(format!("the server lengthened the test to {}", terms.duration()))
        } else {
            Ok(terms)
        }
    }
}

pub fn silence(mode: u8, waited: Span) -> String {
    let cause = if mode == 0 {
        "it wants a key"
    } else {
        "the key is wrong, or the clocks differ by more than 5 s"
    };
    format!("no Setup Response came in {waited}; a server is also silent when {cause}")
}

fn other_dialect(edition: Edition) -> String {
    format!("the server speaks the dialect {0}; add --dialect {0}", edition.dialect().name)
}

pub fn refusal(response: &Setup, own: Edition) -> String {
    let hint = match response.code {
        Code::VERSION => match Edition::ALL
            .into_iter()
            .find(|each| each.version() == response.version)
        {
            Some(edition) if edition.version() != own.version() => return other_dialect(edition),
            _ => return format!("the server wants protocol version {}", response.version),
        },
        Code::JUMBO if response.modifiers & JUMBO != 0 => "; add --no-jumbo",
        Code::JUMBO => "; leave out --no-jumbo",
        Code::MTU if response.modifiers & TRADITIONAL_MTU != 0 => "; leave out --traditional-mtu",
        Code::MTU => "; add --traditional-mtu",
        Code::BANDWIDTH_NEEDED => "; add --max-bandwidth",
        Code::KEY_NEEDED => "; add --keys",
        _ => "",
    };
    format!("the server refused the test: code {}{hint}", response.code)
}

/// A server that cannot verify a request cannot sign its refusal, which still tells the user most.
fn hearsay(link: &Link, pdu: &[u8], flaw: Flaw) -> String {
    let opened = seal::open(link.edition, Kind::Setup, pdu, link.keys.as_ref(), Side::Server);
    let response = Setup::decode(link.edition.layout(), &opened.body);
    match (response.id.0 == Kind::Setup.id(), response.code) {
        (true, code) if code.is_assigned() && code != Code::OK => refusal(&response, link.edition),
        _ => format!("the server's Setup Response {flaw}"),
    }
}
