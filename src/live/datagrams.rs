//! The host's UDP sockets: the endpoints' own, and the port that it listens on.

use super::linux::{self, Arrival};
use super::ready::Watched;
use super::{BATCH, Host, Open, batch};
use crate::endpoint::{Action, Datagram, Endpoint, Event, Handle, Port};
use crate::limits;
use crate::time::Now;
use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

/// The most messages that one `sendmmsg` takes.
const SEND_BATCH: usize = 1_024;
/// Datagrams in a row that show that more are waiting.
const BACKLOG: usize = 2;
/// How long a paired socket stays awake after a backlog. Being woken takes longer.
const VIGIL: Duration = Duration::from_micros(20);

pub struct DatagramSocket {
    watched: Watched,
    local: SocketAddr,
    is_tuned: bool,
    /// Segmentation was refused at this length: the kernel has none, or the MTU is smaller.
    unsegmented_from: usize,
    /// The peer that it is connected to, and the TTL and TOS that it is set to.
    paired: Option<(SocketAddr, u8, u8)>,
}

impl DatagramSocket {
    pub fn drops(&self) -> u64 {
        linux::receive_drops(self.watched.socket()).unwrap_or(0).into()
    }

    pub fn tune(&mut self, batches: bool) {
        self.is_tuned = true;
        if batches {
            batch::tune(self.watched.socket());
        }
    }

    /// Spares the kernel a route lookup and two control messages for each datagram.
    pub fn pair(&mut self, marks @ (peer, ttl, tos): (SocketAddr, u8, u8), scoped: SocketAddr) {
        let socket = self.watched.socket();
        let marked = match peer {
            SocketAddr::V4(_) => socket.set_ttl_v4(ttl.into()).and(socket.set_tos_v4(tos.into())),
            SocketAddr::V6(_) => {
                socket.set_unicast_hops_v6(ttl.into()).and(socket.set_tclass_v6(tos.into()))
            }
        };
        self.paired = marked.and_then(|()| socket.connect(&scoped.into())).ok().map(|()| marks);
    }

    /// Returns whether it has left. A connected socket fails once for each ICMP error that it gets.
    fn send_paired(&self, datagram: &Datagram) -> bool {
        self.paired == Some((datagram.peer, datagram.ttl, datagram.tos))
            && self.watched.socket().send(&datagram.payload).is_ok()
    }

    fn receive_batch(&self, buffer: &mut [u8]) -> Option<io::Result<Vec<io::Result<Arrival>>>> {
        let until = self.paired.map(|_| Instant::now() + VIGIL);
        let is_worth_waiting = |error: &io::Error| {
            error.kind() == io::ErrorKind::WouldBlock
                && until.is_some_and(|until| Instant::now() < until)
        };
        self.watched.read(|socket| {
            loop {
                match batch::receive(socket, buffer) {
                    Err(error) if is_worth_waiting(&error) => {}
                    outcome => return outcome,
                }
            }
        })
    }

    fn send_batch(&mut self, peer: SocketAddr, datagrams: &[Datagram]) -> io::Result<usize> {
        let len = datagrams.first().map_or(0, |first| first.payload.len());
        if (1..self.unsegmented_from).contains(&len) {
            match batch::send(self.watched.socket(), peer, datagrams, true) {
                Err(error) if !linux::is_local_drop(&error) => self.unsegmented_from = len,
                outcome => return outcome,
            }
        }
        batch::send(self.watched.socket(), peer, datagrams, false)
    }
}

/// Endpoints are given one handle for each local address that was written to, so that their
/// answers leave from that address even when the socket is bound to all.
#[derive(Default)]
pub struct UdpListener {
    sockets: BTreeMap<Handle, Watched>,
    port: u16,
    by_address: BTreeMap<IpAddr, Handle>,
    /// The socket and the address that each such handle stands for.
    aliases: BTreeMap<Handle, (Handle, IpAddr)>,
}

impl UdpListener {
    pub fn again(&self) {
        self.sockets.values().for_each(Watched::again);
    }
}

impl Host {
    pub(super) fn listen_udp(&mut self, address: SocketAddr) -> io::Result<SocketAddr> {
        let (sockets, bound) = self.factory.listen_udp(address)?;
        for socket in sockets {
            let handle = self.outbox.new_handle();
            self.udp_listener.sockets.insert(handle, self.ready.watch(handle, socket)?);
        }
        self.udp_listener.port = bound.port();
        Ok(bound)
    }

    pub(super) fn bind(&mut self, socket: Handle, ip: IpAddr, port: Port) -> io::Result<()> {
        let (bound, local) = self.factory.bind(ip, port)?;
        let watched = self.ready.watch(socket, bound)?;
        let opened = DatagramSocket {
            watched,
            local,
            is_tuned: false,
            unsegmented_from: usize::MAX,
            paired: None,
        };
        self.open.insert(socket, Open::Datagrams(opened));
        self.events.push_back(Event::Bound { socket, local });
        Ok(())
    }

    pub(super) fn serve_udp_listener(&mut self, endpoint: &mut dyn Endpoint, handle: Handle) {
        for _ in 0..BATCH {
            let listener = &mut self.udp_listener;
            let Some(watched) = listener.sockets.get(&handle).filter(|_| !endpoint.is_done())
            else {
                return;
            };
            let Some(received) = watched.read(|socket| linux::receive(socket, &mut self.buffer))
            else {
                return;
            };
            // A broadcast or multicast has no local address, and is never answered.
            let Ok(arrival @ Arrival { local: Some(ip), .. }) = received else { continue };
            if listener.by_address.len() == limits::LISTENER_ADDRESSES {
                listener.by_address.clear();
                listener.aliases.clear();
            }
            let socket = *listener.by_address.entry(ip).or_insert_with(|| self.outbox.new_handle());
            listener.aliases.insert(socket, (handle, ip));
            let (local, now) = (SocketAddr::new(ip, listener.port), self.clock.now());
            if let IpAddr::V6(ip) = ip
                && ip.is_unicast_link_local()
            {
                self.factory.note_zone(std::net::SocketAddrV6::new(ip, 0, 0, arrival.zone).into());
            }
            let (datagram, arrived) =
                (arrival.datagram(&self.buffer[..arrival.len]), arrival.time.unwrap_or(now.wall));
            self.tap.datagram(local, &datagram, arrived, false, false);
            self.accepted += 1;
            self.dispatch_at(endpoint, now, Event::Offered { socket, local, datagram, arrived });
        }
        self.udp_listener.again();
    }

    /// A batch costs more to prepare, so a socket that is not tuned gets one only under a backlog.
    pub(super) fn serve_datagrams(&mut self, endpoint: &mut dyn Endpoint, socket: Handle) {
        let mut turns = 0;
        while turns < BATCH {
            let Some(Open::Datagrams(open)) = self.open.get(&socket) else { return };
            let (local, is_tuned) = (open.local, open.is_tuned);
            let is_batch = (is_tuned || turns >= BACKLOG) && !self.factory.options.no_batching;
            let arrivals = match is_batch {
                true => open.receive_batch(&mut self.buffer),
                false => open
                    .watched
                    .read(|socket| Ok(vec![Ok(linux::receive(socket, &mut self.buffer)?)])),
            };
            let Some(arrivals) = arrivals.map(Result::unwrap_or_default) else { return };
            turns += if is_tuned { 1 } else { arrivals.len().max(1) };
            let mut now = self.clock.now();
            for (index, arrival) in arrivals.into_iter().enumerate() {
                let Ok(arrival) = arrival else { continue };
                // An answer is stamped with this time, so each probe needs its own.
                if !is_tuned && index > 0 {
                    now = self.clock.now();
                }
                let (start, arrived) =
                    (index * batch::TRAIN_OCTETS, arrival.time.unwrap_or(now.wall));
                for offset in (0..arrival.len.max(1)).step_by(arrival.segment.max(1)) {
                    let end = arrival.len.min(offset + arrival.segment);
                    let datagram = arrival.datagram(&self.buffer[start + offset..start + end]);
                    self.tap.datagram(local, &datagram, arrived, false, is_tuned);
                    self.dispatch_at(endpoint, now, Event::Received { socket, datagram, arrived });
                }
            }
        }
        if let Some(Open::Datagrams(open)) = self.open.get(&socket) {
            open.watched.again();
        }
    }

    /// On a tuned socket, the like datagrams that follow in the outbox go in the same call.
    pub(super) fn send_to(&mut self, now: Now, socket: Handle, first: Datagram) -> io::Result<()> {
        if let Some(Open::Datagrams(open)) = self.open.get(&socket)
            && open.send_paired(&first)
        {
            self.tap.datagram(open.local, &first, now.wall, true, open.is_tuned);
            return Ok(());
        }
        let (peer, shape) = (self.factory.scoped(first.peer), shape(&first));
        let mut datagrams = vec![first];
        let listener = &self.udp_listener;
        let (outcome, local, is_tuned) = if let Some(Open::Datagrams(open)) =
            self.open.get_mut(&socket)
        {
            let is_like = |action: &Action| matches!(action, Action::SendTo { socket: other, datagram } if *other == socket && self::shape(datagram) == shape);
            while open.is_tuned
                && !self.factory.options.no_batching
                && datagrams.len() < SEND_BATCH
                && let Some(Action::SendTo { datagram, .. }) = self.outbox.pop_if(is_like)
            {
                datagrams.push(datagram);
            }
            let outcome = match &datagrams[..] {
                [only] => linux::send(open.watched.socket(), peer, None, only).map(|()| 1),
                several => open.send_batch(peer, several),
            };
            (outcome, open.local, open.is_tuned)
        } else if let Some(&(handle, ip)) = listener.aliases.get(&socket)
            && let Some(watched) = listener.sockets.get(&handle)
        {
            (
                linux::send(watched.socket(), peer, Some(ip), &datagrams[0]).map(|()| 1),
                SocketAddr::new(ip, listener.port),
                false,
            )
        } else {
            return Ok(());
        };
        let sent = outcome
            .or_else(|error| if linux::is_local_drop(&error) { Ok(0) } else { Err(error) })?;
        self.strain.drops += datagrams.len().saturating_sub(sent) as u64;
        datagrams
            .iter()
            .for_each(|datagram| self.tap.datagram(local, datagram, now.wall, true, is_tuned));
        Ok(())
    }
}

/// What the datagrams of one batch have in common.
fn shape(datagram: &Datagram) -> (SocketAddr, usize, u8, u8) {
    (datagram.peer, datagram.payload.len(), datagram.ttl, datagram.tos)
}
