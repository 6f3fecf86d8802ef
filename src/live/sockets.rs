//! Opens sockets as the user's options say.

use super::linux;
use crate::endpoint::{Ends, Port};
use socket2::{Domain, SockAddr, Socket, Type};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::ops::RangeInclusive;

const BACKLOG: i32 = 1_024;
/// Asked for on test sockets; the kernel grants what its limits allow.
const RECEIVE_BUFFER_OCTETS: usize = 4 << 20;

#[derive(Debug, Clone, Default)]
pub struct SocketOptions {
    /// The address to connect from. Test packets use the control connection's.
    pub source: Option<IpAddr>,
    /// An interface or VRF for every socket.
    pub interface: Option<String>,
    /// The UDP ports that test sockets may have.
    pub test_ports: Option<RangeInclusive<u16>>,
    /// Load passes the kernel one datagram at a time, as where it has no batched calls.
    pub no_batching: bool,
}

pub struct SocketFactory {
    pub options: SocketOptions,
    /// Test ports are handed out in turn, so that one session's stragglers miss the next.
    ports_tried: usize,
    /// The zone of the latest link-local connection. Endpoints see addresses without it.
    zone: u32,
}

impl SocketFactory {
    pub fn new(options: SocketOptions) -> Self {
        Self { options, ports_tried: 0, zone: 0 }
    }

    pub fn listen(&self, address: SocketAddr) -> io::Result<(Socket, SocketAddr)> {
        let socket = self.socket(address, Type::STREAM)?;
        socket.set_reuse_address(true)?;
        linux::save_syn(&socket);
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        let bound = plain(socket.local_addr()?)?;
        Ok((socket, bound))
    }

    pub fn listen_on_test_port(&mut self, ip: IpAddr) -> io::Result<(Socket, SocketAddr)> {
        let range = self.options.test_ports.clone().unwrap_or(0..=0);
        let mut outcome = Err(io::ErrorKind::AddrInUse.into());
        for _ in range.clone() {
            let port = range.start() + (self.ports_tried % range.len()) as u16;
            self.ports_tried += 1;
            outcome = self.listen(self.scoped(SocketAddr::new(ip, port)));
            if !outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse) {
                break;
            }
        }
        outcome
    }

    /// One socket for the address, and for `[::]` a second that takes IPv4 on the same port.
    pub fn listen_udp(&mut self, address: SocketAddr) -> io::Result<(Vec<Socket>, SocketAddr)> {
        self.note_zone(address);
        let (first, bound) = self.bind_port(address.ip(), address.port())?;
        let mut sockets = vec![first];
        if address.ip() == Ipv6Addr::UNSPECIFIED {
            sockets.push(self.bind_port(Ipv4Addr::UNSPECIFIED.into(), bound.port())?.0);
        }
        sockets.iter().try_for_each(linux::report_destinations)?;
        Ok((sockets, bound))
    }

    /// The user's source address, or that of the route to `peer`. Nothing is sent.
    pub fn source_toward(&mut self, peer: SocketAddr) -> io::Result<IpAddr> {
        self.note_zone(peer);
        if let Some(source) = self.options.source {
            return Ok(source);
        }
        let socket = self.socket(peer, Type::DGRAM)?;
        socket.connect(&peer.into())?;
        Ok(plain(socket.local_addr()?)?.ip())
    }

    pub fn note_zone(&mut self, address: SocketAddr) {
        if let SocketAddr::V6(v6) = address
            && v6.scope_id() != 0
        {
            self.zone = v6.scope_id();
        }
    }

    pub fn connect(&self, from: Option<IpAddr>, peer: SocketAddr, tos: u8) -> io::Result<Socket> {
        let socket = self.socket(peer, Type::STREAM)?;
        if let Some(source) = from.or(self.options.source) {
            let unusable =
                |error| io::Error::other(format!("source address {source}: {}", describe(error)));
            socket.bind(&self.scoped(SocketAddr::new(source, 0)).into()).map_err(unusable)?;
        }
        set_tos(&socket, tos);
        let is_zoned = matches!(peer, SocketAddr::V6(peer) if peer.scope_id() != 0);
        match socket.connect(&if is_zoned { peer } else { self.scoped(peer) }.into()) {
            Err(error) if error.raw_os_error() != Some(nix::libc::EINPROGRESS) => Err(error),
            _ => Ok(socket),
        }
    }

    /// Prepares an established connection, and gives its ends.
    pub fn adopt(&mut self, socket: &Socket) -> io::Result<Ends> {
        socket.set_tcp_nodelay(true)?;
        linux::give_up_on_stalled_peer(socket);
        let local = socket.local_addr()?;
        local.as_socket().into_iter().for_each(|local| self.note_zone(local));
        Ok(Ends { local: plain(local)?, peer: plain(socket.peer_addr()?)? })
    }

    pub fn bind(&mut self, ip: IpAddr, choice: Port) -> io::Result<(Socket, SocketAddr)> {
        let range = self.options.test_ports.clone();
        let allowed =
            |port: u16| port != 0 && range.as_ref().is_none_or(|range| range.contains(&port));
        match choice {
            Port::Exactly(port) => return self.bind_port(ip, port),
            Port::Prefer(port) if allowed(port) => {
                if let Ok(bound) = self.bind_port(ip, port) {
                    return Ok(bound);
                }
            }
            _ => {}
        }
        let Some(range) = range else {
            let first = self.bind_port(ip, 0)?;
            return if choice == Port::Avoid(first.1.port()) {
                self.bind_port(ip, 0)
            } else {
                Ok(first)
            };
        };
        for _ in range.clone() {
            let port = range.start() + (self.ports_tried % range.len()) as u16;
            self.ports_tried += 1;
            match self.bind_port(ip, port) {
                Ok(_) if choice == Port::Avoid(port) => {}
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                outcome => return outcome,
            }
        }
        Err(io::Error::other(format!(
            "every test port of {}-{} is in use",
            range.start(),
            range.end()
        )))
    }

    pub fn scoped(&self, address: SocketAddr) -> SocketAddr {
        match address.ip() {
            IpAddr::V6(ip) if ip.is_unicast_link_local() => {
                SocketAddrV6::new(ip, address.port(), 0, self.zone).into()
            }
            _ => address,
        }
    }

    fn bind_port(&self, ip: IpAddr, port: u16) -> io::Result<(Socket, SocketAddr)> {
        let address = self.scoped(SocketAddr::new(ip, port));
        let socket = self.socket(address, Type::DGRAM)?;
        if ip.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        linux::report_arrivals(&socket, ip)?;
        socket.set_recv_buffer_size(RECEIVE_BUFFER_OCTETS)?;
        socket.bind(&address.into())?;
        let bound = plain(socket.local_addr()?)?;
        Ok((socket, bound))
    }

    fn socket(&self, address: SocketAddr, kind: Type) -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address(address), kind, None)?;
        socket.set_nonblocking(true)?;
        if let Some(name) = &self.options.interface {
            let unusable =
                |error| io::Error::other(format!("interface {name}: {}", describe(error)));
            linux::bind_to_interface(&socket, name).map_err(unusable)?;
        }
        Ok(socket)
    }
}

/// Sets both options, since an IPv6 socket may carry IPv4. The one that does not apply fails.
pub fn set_tos(socket: &Socket, tos: u8) {
    let _ = socket.set_tos_v4(tos.into());
    let _ = socket.set_tclass_v6(tos.into());
}

/// The address without a zone or an IPv4-in-IPv6 wrapping.
fn plain(address: SockAddr) -> io::Result<SocketAddr> {
    let address = address.as_socket().ok_or(io::ErrorKind::AddrNotAvailable)?;
    Ok(SocketAddr::new(address.ip().to_canonical(), address.port()))
}

/// Whether this host has run out of descriptors, ports or memory.
pub fn is_shortage(error: &io::Error) -> bool {
    use nix::libc::{EADDRNOTAVAIL, EMFILE, ENFILE, ENOBUFS, ENOMEM};
    matches!(error.raw_os_error(), Some(EMFILE | ENFILE | EADDRNOTAVAIL | ENOBUFS | ENOMEM))
}

/// The system's words for an error, without its number.
pub fn describe(error: io::Error) -> String {
    match error.raw_os_error() {
        Some(number) => nix::errno::Errno::from_raw(number).desc().to_lowercase(),
        None => error.to_string(),
    }
}
