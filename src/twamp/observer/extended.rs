//! Judges the test packets of a session that has extensions.

use crate::conformance::{Extension, Packet, Sheet, Side};
use crate::crypto::{Block, md5};
use crate::endpoint::FrameNumber;
use crate::limits;
use crate::metrics::Window;
use crate::twamp::extensions::Shape;
use crate::twamp::requirements::extensions::{reflector, sender};
use crate::twamp::wire::Reply;
use crate::wire::{Field, is_zero};

const ECN_BITS: u8 = 3;

struct Probe {
    frame: FrameNumber,
    len: usize,
    tos: u8,
    /// Of the padding that is to come back, if the capture has it.
    digest: Option<Block>,
}

pub struct Extended {
    pub shape: Shape,
    server_octets: u16,
    probes: Window<u32, Probe>,
}

impl Extended {
    pub fn new(shape: Shape, server_octets: u16) -> Self {
        Self { shape, server_octets, probes: Window::new(limits::PACKET_WINDOW) }
    }

    pub fn probe(&mut self, packet: &Packet<'_>, sequence: u32, padding: &[u8], sheet: &mut Sheet) {
        let (shape, frames, is_whole) =
            (self.shape, [packet.seen.frame], packet.payload.len() == packet.len);
        if shape.features == 0 {
            return;
        }
        let (zeros, rest) = padding.split_at(shape.sender_zeros().min(padding.len()));
        if shape.has(Extension::SymmetricalSize) && is_whole {
            let message = || {
                format!(
                    "the {} octets after the header are {}",
                    shape.sender_zeros(),
                    hex::encode(zeros)
                )
            };
            sheet.check(
                &sender::SYMMETRICAL_FORMAT,
                zeros.len() == shape.sender_zeros() && is_zero(zeros),
                &frames,
                message,
            );
        }
        let reflected = rest.get(..shape.reflected).filter(|reflected| !reflected.is_empty());
        if let Some(head) = reflected
            .filter(|reflected| reflected.len() >= 2 && self.server_octets != 0)
            .map(u16::read)
        {
            let message = format_args!(
                "its padding begins with {head:#06x}, and the Server octets are {:#06x}",
                self.server_octets
            );
            sheet.check(&sender::SERVER_OCTETS, head == self.server_octets, &frames, message);
        }
        self.probes.insert(
            sequence,
            Probe {
                frame: frames[0],
                len: packet.len,
                tos: packet.seen.tos,
                digest: reflected.map(md5),
            },
        );
    }

    pub fn reply(
        &self,
        packet: &Packet<'_>,
        reply: &Reply,
        sequence: u32,
        padding: &[u8],
        sheet: &mut Sheet,
    ) {
        let (shape, seen) = (self.shape, packet.seen);
        let Some(probe) = self.probes.get(&sequence) else { return };
        let (frames, is_whole) = ([probe.frame, seen.frame], packet.payload.len() == packet.len);
        if shape.has(Extension::Ptp) && reply.error.z_bit() {
            let flaw = reply
                .timestamp
                .ptp_flaw(seen.time)
                .map(|flaw| format!("the Z bit is set, and the Timestamp is not PTP's: {flaw}"));
            sheet.check_none(&reflector::PTP_FORMAT, flaw, &frames[1..]);
        }
        if shape.has(Extension::SymmetricalSize) {
            // A packet may be too short for any reply, if only because the figures of RFC 7750 differ.
            let least =
                packet.payload.len() - padding.len() + shape.monitor_octets() + shape.reflected;
            let is_even = packet.len == probe.len || packet.len == probe.len.max(least);
            sheet.check(
                &reflector::SYMMETRICAL,
                is_even,
                &frames,
                format_args!("a packet of {} octets got a reply of {}", probe.len, packet.len),
            );
        }
        if let Some(digest) = probe.digest.filter(|_| is_whole) {
            let is_at = |start: usize| {
                padding
                    .get(start..start + shape.reflected)
                    .is_some_and(|octets| md5(octets) == digest)
            };
            let holds = is_at(shape.monitor_octets()) || is_at(shape.monitor_octets().min(1));
            sheet.check(
                &reflector::REFLECTS_PADDING,
                holds,
                &frames,
                format_args!(
                    "its padding does not begin with the {} octets that were to be reflected",
                    shape.reflected
                ),
            );
        }
        if shape.has(Extension::DscpEcn) {
            judge_own_ecn(probe.tos & ECN_BITS, seen.tos & ECN_BITS, &frames, sheet);
        }
        let reported =
            if shape.is_protected { Some(reply.mbz6.0[0]) } else { padding.first().copied() };
        match reported.filter(|_| shape.has(Extension::DscpEcn)) {
            None if shape.has(Extension::DscpEcn) && is_whole => sheet.broken(
                &reflector::DSCP_ECN,
                &frames,
                "the reply ends before its S-DSCP-ECN field",
            ),
            None => {}
            Some(tos) if tos == probe.tos => sheet.met(&reflector::DSCP_ECN, &frames),
            Some(tos) => {
                let message = format!(
                    "S-DSCP-ECN is {tos:#04x} for a packet that was seen with {:#04x}",
                    probe.tos
                );
                match packet.is_as_sent(Side::Server) {
                    true => sheet.broken(&reflector::DSCP_ECN, &frames, message),
                    false => sheet.doubted(
                        &reflector::DSCP_ECN,
                        &frames,
                        message + "; the path may have remarked it",
                    ),
                }
            }
        }
    }
}

/// Only a packet that is ECN-capable shows whether a reflector copies the field.
fn judge_own_ecn(probe: u8, reply: u8, frames: &[FrameNumber], sheet: &mut Sheet) {
    match (probe, reply) {
        (0, 0) => {}
        (_, 0) => sheet.met(&reflector::NOT_ECT, frames),
        (1 | 2, _) if probe == reply => {
            let message = format!(
                "the reply has ECN {reply}, as its packet had; unless that value was provisioned, it is a copy"
            );
            sheet.broken(&reflector::NOT_ECT, frames, message)
        }
        _ => {
            let message = format!(
                "the reply has ECN {reply}, which may have been provisioned, or set on the way"
            );
            sheet.doubted(&reflector::NOT_ECT, frames, message)
        }
    }
}
