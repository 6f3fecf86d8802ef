//! Load and Status PDUs whose set-up was not captured, or could not be decrypted. They are
//! measured, but without the test's terms nobody is judged.

use super::figures::Figures;
use super::loads;
use super::order::Order;
use crate::conformance::{Findings, Packet};
use crate::endpoint::FrameNumber;
use crate::limits;
use crate::metrics::Session;
use crate::udpst::Edition;
use crate::udpst::wire::{Kind, LOAD_ID, STOPPING, Status, id_of};
use crate::wire::{Message, udp_overhead};
use rustc_hash::FxHashMap;
use std::net::SocketAddr;

struct Stray {
    frame: FrameNumber,
    edition: Option<Edition>,
    order: Order,
    figures: Figures,
}

/// By the sender and the receiver of the load.
#[derive(Default)]
pub struct Strays(FxHashMap<(SocketAddr, SocketAddr), Stray>);

impl Strays {
    /// Returns whether it was a Load or a Status.
    pub fn datagram(&mut self, packet: &Packet<'_>, findings: &mut Findings) -> bool {
        let id = id_of(packet.payload);
        if id == Some(LOAD_ID) {
            let is_sound = |(load, len): &(crate::udpst::wire::Load, usize)| {
                usize::from(load.length) == *len
                    && load.action <= STOPPING
                    && load.time.nanos() < 1_000_000_000
            };
            let mut found = false;
            for (load, len) in loads::parts(packet)
                .filter_map(|(header, len)| Some((loads::decode(header)?, len)))
                .filter(is_sound)
            {
                let Some(stray) = self.entry(packet.source, packet.destination, packet) else {
                    break;
                };
                let place = stray.order.place(load.sequence);
                stray.figures.load(packet.seen.time, len, place);
                loads::list(packet, &load, (stray.frame, place), findings);
                found = true;
            }
            found
        } else if id == Some(Kind::Status.id())
            && let Some(edition) = Edition::of_size(Kind::Status, packet.len)
                .filter(|edition| packet.payload.len() >= edition.body_len(Kind::Status))
        {
            let status = Status::decode(edition.layout(), packet.payload);
            let is_sound = status.action <= STOPPING
                && status.rx_stopped <= 1
                && status.time.nanos() < 1_000_000_000;
            let Some(stray) =
                is_sound.then(|| self.entry(packet.destination, packet.source, packet)).flatten()
            else {
                return false;
            };
            stray.edition = Some(edition);
            stray.figures.status(&status);
            true
        } else {
            false
        }
    }

    fn entry(
        &mut self,
        sender: SocketAddr,
        receiver: SocketAddr,
        packet: &Packet<'_>,
    ) -> Option<&mut Stray> {
        let has_room =
            self.0.len() < limits::TRACKED_SESSIONS || self.0.contains_key(&(sender, receiver));
        let new = || Stray {
            frame: packet.seen.frame,
            edition: None,
            order: Order::default(),
            figures: Figures::new(udp_overhead(sender.ip()), None),
        };
        has_room.then(|| self.0.entry((sender, receiver)).or_insert_with(new))
    }

    pub fn finish(self, findings: &mut Findings) {
        let mut strays: Vec<_> = self.0.into_iter().collect();
        strays.sort_by_key(|(_, stray)| stray.frame);
        for ((sender, receiver), Stray { frame, edition, figures, .. }) in strays {
            let mut session = Session {
                dialect: edition.map_or("unknown", |edition| edition.dialect().name),
                mode: "unknown".to_owned(),
                frame,
                sender: Some(sender),
                receiver: Some(receiver),
                ..figures.session()
            };
            session.notes.push("its set-up is not in the capture, or is encrypted with an unknown key, so it was measured but not judged".to_owned());
            findings.session(session);
        }
    }
}
