//! Whether a session is granted (RFC 4656 §3.5, §6.2 and §6.5).

use super::Server;
use crate::endpoint::Handle;
use crate::limits;
use crate::owamp::commands::SessionRequest;
use crate::owamp::receiver::records_needed;
use crate::owamp::schedule::{Timetable, mean_duration};
use crate::owamp::sender::ip_bits;
use crate::rate::Rate;
use crate::time::{Now, Span};
use crate::wamp::wire::{Accept, Probe, Sid, or_control};
use std::net::{IpAddr, SocketAddr};

/// A shorter session is rated as if it lasted this long, so that a few packets may go back to back.
const SHORTEST_RATED: Span = Span::millis(10);

pub struct Grant {
    /// Whether the server is the sender.
    pub sends: bool,
    pub local: IpAddr,
    pub peer: SocketAddr,
    pub bandwidth: Rate,
    pub records: usize,
}

type Refusal = (Accept, &'static str);

impl Server {
    pub(super) fn admit(
        &mut self,
        now: Now,
        conn: Handle,
        request: &SessionRequest,
    ) -> Result<Grant, Refusal> {
        let (head, unsupported) = (&request.head, |why: &'static str| (Accept::NOT_SUPPORTED, why));
        let sends = match (head.conf_sender != 0, head.conf_receiver != 0) {
            (false, false) => {
                return Err(unsupported("neither Conf-Sender nor Conf-Receiver is set"));
            }
            (true, true) => return Err(unsupported("this server plays only one end of a session")),
            (sends, _) => sends,
        };
        Timetable::new(Sid::ZERO, &request.slots)
            .ok_or(unsupported("the schedule is empty, or has an unknown slot type"))?;
        let payload =
            self.gate.protections(conn, Sid::ZERO).send.min_len::<Probe>() + head.padding as usize;
        if payload > limits::UDP_PAYLOAD_OCTETS {
            return Err(unsupported("the padding would not fit in a datagram"));
        } else if sends && head.type_p.dscp().is_none() {
            return Err(unsupported("Type-P is not a DSCP"));
        } else if sends && head.receiver_port == 0 {
            return Err(unsupported("the Receiver Port is 0"));
        }
        let (peer, local) = if sends {
            let (receiver, sender) = self.gate.vet_addresses(
                conn,
                head.addresses().map(|(sender, receiver)| (receiver, sender)),
            )?;
            (SocketAddr::new(receiver, head.receiver_port), sender)
        } else {
            // Nothing is sent to a sender, so it may be any host.
            let ends = self
                .gate
                .link(conn)
                .ok_or((Accept::INTERNAL_ERROR, "the connection is gone"))?
                .ends;
            let (sender, receiver) = or_control(
                head.addresses().ok_or(unsupported("IPVN is neither 4 nor 6"))?,
                (ends.peer.ip(), ends.local.ip()),
            );
            (SocketAddr::new(sender, head.sender_port), receiver)
        };
        let duration = mean_duration(&request.slots, head.packets);
        if (head.start_time - now.ntp()).max(Span::ZERO) + duration + head.timeout.span()
            > limits::SESSION_LIFETIME
        {
            return Err((Accept::PERMANENT_LIMIT, "the session would end too far in the future"));
        }
        let bits = u128::from(ip_bits(payload, local)) * u128::from(head.packets);
        let bandwidth =
            bits * 1_000_000_000 / duration.max(SHORTEST_RATED).as_nanos().unsigned_abs() as u128;
        let bandwidth = Rate(if self.policy.limits_bandwidth {
            u64::try_from(bandwidth).unwrap_or(u64::MAX)
        } else {
            0
        });
        let grant = Grant {
            sends,
            local,
            peer,
            bandwidth,
            records: request.slots.len() + if sends { 0 } else { records_needed(head.packets) },
        };
        self.make_room(conn, head.packets, &grant)?;
        Ok(grant)
    }

    /// Keyed and open clients each have the operator's limits to themselves.
    fn make_room(&mut self, conn: Handle, packets: u32, grant: &Grant) -> Result<(), Refusal> {
        let (limits, client) = (&self.gate.setup.limits, self.clients.get(&conn));
        let (is_keyed, own_sessions) =
            client.map_or((false, 0), |client| (client.is_keyed, client.batch.len()));
        let in_use: u64 = self
            .clients
            .values()
            .filter(|each| each.is_keyed == is_keyed)
            .map(|each| each.bandwidth.0)
            .sum();
        if grant.bandwidth > limits.bandwidth {
            Err((Accept::PERMANENT_LIMIT, "it needs more bandwidth than the limit"))
        } else if records_needed(packets).max(grant.records) > limits.records {
            Err((Accept::PERMANENT_LIMIT, "it has more packets than the limit on records allows"))
        } else if in_use + grant.bandwidth.0 > limits.bandwidth.0 {
            Err((Accept::TEMPORARY_LIMIT, "the bandwidth is in use"))
        } else if self.owners.len() + self.bindings.len() >= limits.sessions
            || own_sessions >= 2 * usize::from(limits::PLAN_SESSIONS)
        {
            Err((Accept::TEMPORARY_LIMIT, "too many sessions"))
        } else if !self.store.make_room(is_keyed, grant.records, limits.records, limits.sessions) {
            Err((Accept::TEMPORARY_LIMIT, "the room for records is in use"))
        } else {
            Ok(())
        }
    }
}
