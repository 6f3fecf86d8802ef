//! What one connection shows that matters for another.

use crate::bwctl::wire::{Sid, TestRequest};
use crate::conformance::ConnId;
use crate::crypto::Block;
use crate::endpoint::FrameNumber;
use crate::keys::Keyring;
use crate::limits;
use crate::metrics::Window;
use crate::time::{NtpTime, Span};
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

/// Of one server, beyond which overlaps go unnoticed.
const SLOTS_PER_SERVER: usize = 256;

/// A test as server B granted it.
pub struct Grant {
    pub reserved: NtpTime,
    pub frame: FrameNumber,
    /// From its StartAck.
    pub peer_port: Option<(u16, FrameNumber)>,
}

/// A test whose two servers are about to meet.
#[derive(Clone)]
pub struct Appointment {
    pub request: TestRequest,
    /// The control addresses of B and A, in the order of the link's sides, where their control connections were seen.
    pub servers: [Option<SocketAddr>; 2],
    /// How long each may take over its StopSession, beyond the patience.
    pub allowance: Span,
}

#[derive(Clone, Copy)]
pub struct Slot {
    pub start: NtpTime,
    pub length: Span,
    pub sid: Sid,
    pub frame: FrameNumber,
}

impl Slot {
    pub fn overlaps(&self, other: &Self) -> bool {
        self.sid != other.sid
            && self.start - other.start < other.length
            && other.start - self.start < self.length
    }
}

pub struct Diary {
    pub keys: Keyring,
    /// Challenges and session keys, with the frame that had each.
    pub nonces: Window<Block, FrameNumber>,
    pub grants: Window<Sid, Grant>,
    /// The clients that some B has granted a test, with that B's test address.
    pub customers: Window<(IpAddr, IpAddr), ()>,
    /// By the address on which B waits.
    appointments: Window<SocketAddr, Option<Appointment>>,
    /// The bandwidth tests that are booked.
    slots: BTreeMap<(SocketAddr, ConnId), Slot>,
    pub reported_octets: usize,
}

impl Diary {
    pub fn new(keys: Keyring) -> Self {
        let most = limits::REMEMBERED_VALUES;
        let (nonces, grants, customers) = (Window::new(most), Window::new(most), Window::new(most));
        Self {
            keys,
            nonces,
            grants,
            customers,
            appointments: Window::new(most),
            slots: BTreeMap::new(),
            reported_octets: 0,
        }
    }

    pub fn appoint(
        &mut self,
        place: SocketAddr,
        request: &TestRequest,
        server: SocketAddr,
        allowance: Span,
    ) {
        let known = self.take_appointment(place).filter(|known| known.request.sid == request.sid);
        let mut appointment = known.unwrap_or(Appointment {
            request: request.clone(),
            servers: [None; 2],
            allowance,
        });
        appointment.servers[usize::from(!request.is_for_b())] = Some(server);
        appointment.allowance = appointment.allowance.max(allowance);
        self.appointments.insert(place, Some(appointment));
    }

    pub fn expects_link(&self, place: SocketAddr) -> bool {
        self.appointments.get(&place).is_some_and(Option::is_some)
    }

    pub fn take_appointment(&mut self, place: SocketAddr) -> Option<Appointment> {
        self.appointments.get_mut(&place)?.take()
    }

    pub fn slots_of(&self, server: SocketAddr) -> impl Iterator<Item = &Slot> {
        self.slots
            .range((server, ConnId(0))..=(server, ConnId(u64::MAX)))
            .map(|(_, slot)| slot)
            .take(SLOTS_PER_SERVER)
    }

    pub fn book(&mut self, server: SocketAddr, conn: ConnId, slot: Slot) {
        self.slots.insert((server, conn), slot);
    }

    pub fn free(&mut self, server: SocketAddr, conn: ConnId) {
        self.slots.remove(&(server, conn));
    }
}
