//! Makes the Session-Sender's test packets (RFC 4656 §4.1.2).

use super::Protection;
use super::wire::Probe;
use crate::endpoint::{Action, Handle, Outbox, Rng};
use crate::time::Now;
use crate::wire::{Passing, Tamper};
use std::net::SocketAddr;

/// Where padding comes from: a generator of its own, or zeros.
pub struct Padding(Option<Rng>);

impl Padding {
    pub fn new(zeros: bool, rng: &mut Rng) -> Self {
        Self((!zeros).then(|| rng.fork()))
    }

    pub fn take(&mut self, len: usize) -> Vec<u8> {
        self.0.as_mut().map_or_else(|| vec![0; len], |rng| rng.bytes(len))
    }
}

pub struct Emitter {
    pub socket: Handle,
    pub destination: SocketAddr,
    pub protection: Protection,
    pub tamper: Tamper,
    pub padding: Padding,
    pub padding_len: usize,
    pub ttl: u8,
    pub tos: u8,
}

impl Emitter {
    pub fn send(&mut self, now: Now, sequence: u32, out: &mut Outbox) {
        let probe = Probe { sequence, timestamp: now.ntp(), error: now.error, ..Probe::default() };
        let padding = self.padding.take(self.padding_len);
        let passing = Passing {
            padding,
            ttl: self.ttl,
            tos: self.tos,
            ..Passing::outgoing(self.protection.layout(), &probe)
        };
        if let Some(datagram) = self.protection.send(passing, self.destination, &self.tamper) {
            out.push(Action::SendTo { socket: self.socket, datagram });
        }
    }
}
