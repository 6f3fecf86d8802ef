//! The calls that only Linux has. The rest of the crate keeps to POSIX.

#[cfg(not(target_os = "linux"))]
compile_error!("ippmspec needs Linux; a port has to provide src/live/linux");

pub mod batch;

use crate::endpoint::Datagram;
use crate::time::{ErrorEstimate, Span, WallTime};
use nix::libc;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, RecvMsg, SockaddrStorage, recvmsg, sendmsg,
    setsockopt, sockopt,
};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use socket2::Socket;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::Duration;

/// Asks for each datagram's kernel timestamp, TTL and TOS.
pub fn report_arrivals(socket: &Socket, ip: IpAddr) -> io::Result<()> {
    setsockopt(socket, sockopt::ReceiveTimestampns, &true)?;
    if ip.is_ipv4() {
        setsockopt(socket, sockopt::Ipv4RecvTtl, &true)?;
        setsockopt(socket, sockopt::IpRecvTos, &true)?;
    } else {
        setsockopt(socket, sockopt::Ipv6RecvHopLimit, &true)?;
        setsockopt(socket, sockopt::Ipv6RecvTClass, &true)?;
    }
    Ok(())
}

/// Asks which of the host's addresses each datagram was sent to.
pub fn report_destinations(socket: &Socket) -> io::Result<()> {
    match socket.local_addr()?.is_ipv4() {
        true => Ok(setsockopt(socket, sockopt::Ipv4PacketInfo, &true)?),
        false => Ok(setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true)?),
    }
}

/// What the kernel tells about a datagram, or about a train of them that it has joined.
pub struct Arrival {
    pub peer: SocketAddr,
    pub len: usize,
    /// The length of each datagram in a train but the last.
    pub segment: usize,
    pub ttl: u8,
    pub tos: u8,
    pub time: Option<WallTime>,
    /// Where it was sent, if that was asked for and is one host's address.
    pub local: Option<IpAddr>,
    /// The interface that it came in on, if that was asked for and it is IPv6.
    pub zone: u32,
}

impl Arrival {
    pub fn of(message: &RecvMsg<'_, '_, SockaddrStorage>) -> io::Result<Self> {
        let peer = message.address.and_then(|address| {
            let v4 = address.as_sockaddr_in().map(|v4| SocketAddr::new(v4.ip().into(), v4.port()));
            v4.or_else(|| {
                address.as_sockaddr_in6().map(|v6| SocketAddr::new(v6.ip().into(), v6.port()))
            })
        });
        let (peer, len) = (peer.ok_or(io::ErrorKind::AddrNotAvailable)?, message.bytes);
        // 255 is what the protocols report when the TTL cannot be read.
        let mut arrival =
            Self { peer, len, segment: len, ttl: 255, tos: 0, time: None, local: None, zone: 0 };
        for control in message.cmsgs()? {
            match control {
                ControlMessageOwned::ScmTimestampns(time) => {
                    arrival.time = Some(WallTime::from_unix(time.into()))
                }
                ControlMessageOwned::Ipv4Ttl(value) | ControlMessageOwned::Ipv6HopLimit(value) => {
                    arrival.ttl = value as u8
                }
                ControlMessageOwned::Ipv4Tos(value) => arrival.tos = value,
                ControlMessageOwned::Ipv6TClass(value) => arrival.tos = value as u8,
                ControlMessageOwned::UdpGroSegments(octets) => arrival.segment = octets as usize,
                // The two differ for a broadcast or multicast.
                ControlMessageOwned::Ipv4PacketInfo(info)
                    if info.ipi_addr.s_addr == info.ipi_spec_dst.s_addr =>
                {
                    arrival.local = Some(info.ipi_addr.s_addr.to_ne_bytes().into());
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    arrival.local =
                        Some(IpAddr::from(info.ipi6_addr.s6_addr)).filter(|ip| !ip.is_multicast());
                    arrival.zone = info.ipi6_ifindex;
                }
                _ => {}
            }
        }
        Ok(arrival)
    }

    pub fn datagram(&self, payload: &[u8]) -> Datagram {
        Datagram { peer: self.peer, payload: payload.to_vec(), ttl: self.ttl, tos: self.tos }
    }
}

/// Room for every control message that a socket of ours can bring.
pub fn control_space() -> Vec<u8> {
    nix::cmsg_space!(libc::timespec, libc::c_int, libc::c_int, libc::c_int, libc::in6_pktinfo)
}

pub fn receive(socket: &Socket, buffer: &mut [u8]) -> io::Result<Arrival> {
    let (mut control, mut parts) = (control_space(), [IoSliceMut::new(buffer)]);
    Arrival::of(&recvmsg(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())?)
}

/// The IP header fields of what is to be sent, in the forms that control messages need.
pub struct Marks {
    is_ipv4: bool,
    ttl: libc::c_int,
    tos: u8,
    class: libc::c_int,
}

impl Marks {
    pub fn of(datagram: &Datagram) -> Self {
        let Datagram { peer, ttl, tos, .. } = *datagram;
        Self { is_ipv4: peer.is_ipv4(), ttl: ttl.into(), tos, class: tos.into() }
    }

    pub fn control(&self) -> Vec<ControlMessage<'_>> {
        match self.is_ipv4 {
            true => vec![ControlMessage::Ipv4Ttl(&self.ttl), ControlMessage::Ipv4Tos(&self.tos)],
            false => vec![
                ControlMessage::Ipv6HopLimit(&self.ttl),
                ControlMessage::Ipv6TClass(&self.class),
            ],
        }
    }
}

/// `peer` is the datagram's, with its zone. `source` is for a socket that is bound to no address.
pub fn send(
    socket: &Socket,
    peer: SocketAddr,
    source: Option<IpAddr>,
    datagram: &Datagram,
) -> io::Result<()> {
    let (marks, v4, v6);
    marks = Marks::of(datagram);
    let mut control = marks.control();
    match source {
        Some(IpAddr::V4(ip)) => {
            let address = libc::in_addr { s_addr: u32::from_ne_bytes(ip.octets()) };
            v4 = libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: address, ipi_addr: address };
            control.push(ControlMessage::Ipv4PacketInfo(&v4));
        }
        Some(IpAddr::V6(ip)) => {
            v6 = libc::in6_pktinfo {
                ipi6_addr: libc::in6_addr { s6_addr: ip.octets() },
                ipi6_ifindex: 0,
            };
            control.push(ControlMessage::Ipv6PacketInfo(&v6));
        }
        None => {}
    }
    let (parts, address) = ([IoSlice::new(&datagram.payload)], SockaddrStorage::from(peer));
    sendmsg(socket.as_raw_fd(), &parts, &control, MsgFlags::empty(), Some(&address))?;
    Ok(())
}

/// Whether a send failed because this host's queue or firewall dropped it. That is packet loss.
pub fn is_local_drop(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS | libc::EPERM))
}

pub fn bind_to_interface(socket: &Socket, name: &str) -> io::Result<()> {
    socket.bind_device(Some(name.as_bytes()))
}

/// Has the kernel break a connection whose peer has taken nothing for two minutes.
pub fn give_up_on_stalled_peer(socket: &Socket) {
    let _ = socket.set_tcp_user_timeout(Some(Duration::from_secs(120)));
}

/// A server holds a descriptor for each session, and the usual soft limit is 1,024.
pub fn raise_descriptor_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

/// Has a listener keep each SYN's headers for [`syn_tos`].
#[expect(unsafe_code, reason = "neither nix nor socket2 wraps TCP_SAVE_SYN")]
pub fn save_syn(listener: &Socket) {
    let (on, len): (libc::c_int, _) = (1, size_of::<libc::c_int>() as libc::socklen_t);
    // SAFETY: the pointer and length describe `on`, which outlives the call.
    unsafe {
        libc::setsockopt(
            listener.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_SAVE_SYN,
            (&raw const on).cast(),
            len,
        )
    };
}

#[expect(unsafe_code, reason = "neither nix nor socket2 wraps TCP_SAVED_SYN")]
pub fn syn_tos(socket: &Socket) -> Option<u8> {
    let mut headers = [0_u8; 512];
    let (pointer, mut len) = (headers.as_mut_ptr().cast(), headers.len() as libc::socklen_t);
    // SAFETY: the kernel writes at most `len` octets, which is the size of `headers`.
    let status = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_SAVED_SYN,
            pointer,
            &mut len,
        )
    };
    match headers[0] >> 4 {
        4 if status == 0 => Some(headers[1]),
        6 if status == 0 => Some(headers[0] << 4 | headers[1] >> 4),
        _ => None,
    }
}

/// What the kernel's clock discipline says: its estimated error when an NTP or PTP daemon keeps
/// the clock, and otherwise its maximum error, which grows to 16 s.
#[expect(unsafe_code, reason = "nix does not wrap adjtimex")]
pub fn clock_error() -> ErrorEstimate {
    // SAFETY: timex is plain integers, so zeros are valid; with `modes` 0 the call only fills it.
    let (state, status) = unsafe {
        let mut status: libc::timex = std::mem::zeroed();
        (libc::adjtimex(&mut status), status)
    };
    let micros = |count: libc::c_long| {
        Span::micros(i64::from(i32::try_from(count).unwrap_or(i32::MAX).max(1)))
    };
    match state {
        ..0 => ErrorEstimate::new(false, Span::secs(16)),
        _ if state == libc::TIME_ERROR || status.status & libc::STA_UNSYNC != 0 => {
            ErrorEstimate::new(false, micros(status.maxerror))
        }
        _ => ErrorEstimate::new(true, micros(status.esterror)),
    }
}

/// The datagrams for which a socket's receive buffer had no room.
#[expect(unsafe_code, reason = "nix has no SO_MEMINFO")]
pub fn receive_drops(socket: &Socket) -> Option<u32> {
    let mut counters = [0_u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut len = size_of_val(&counters) as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` octets to `counters`, and both outlive the call.
    let outcome = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_MEMINFO,
            counters.as_mut_ptr().cast(),
            &mut len,
        )
    };
    counters.last().copied().filter(|_| outcome == 0)
}

/// A descriptor that becomes readable at a time given in nanoseconds.
pub struct Alarm(TimerFd);

impl Alarm {
    pub fn new() -> io::Result<Self> {
        Ok(Self(TimerFd::new(
            ClockId::CLOCK_MONOTONIC,
            TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC,
        )?))
    }

    pub fn set(&self, wait: Span) -> io::Result<()> {
        Ok(self.0.set(Expiration::OneShot(wait.to_std().into()), TimerSetTimeFlags::empty())?)
    }
}

impl AsRawFd for Alarm {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }
}
