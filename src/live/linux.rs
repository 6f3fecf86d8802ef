//! Every call that only Linux has.

use crate::endpoint::Datagram;
use crate::time::{ErrorEstimate, Span, WallTime};
use nix::libc;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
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

pub fn receive(socket: &Socket, buffer: &mut [u8]) -> io::Result<(Datagram, Option<WallTime>)> {
    let (mut control, mut parts) =
        (nix::cmsg_space!(libc::timespec, libc::c_int, libc::c_int), [IoSliceMut::new(buffer)]);
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut parts,
        Some(&mut control),
        MsgFlags::empty(),
    )?;
    // 255 is what the protocols report when the TTL cannot be read.
    let (mut ttl, mut tos, mut arrived) = (255, 0, None);
    for control in message.cmsgs()? {
        match control {
            ControlMessageOwned::ScmTimestampns(time) => {
                arrived = Some(WallTime::from_unix(time.into()))
            }
            ControlMessageOwned::Ipv4Ttl(value) | ControlMessageOwned::Ipv6HopLimit(value) => {
                ttl = value as u8
            }
            ControlMessageOwned::Ipv4Tos(value) => tos = value,
            ControlMessageOwned::Ipv6TClass(value) => tos = value as u8,
            _ => {}
        }
    }
    let peer = message.address.and_then(|address| {
        let v4 = address.as_sockaddr_in().map(|v4| SocketAddr::new(v4.ip().into(), v4.port()));
        v4.or_else(|| {
            address.as_sockaddr_in6().map(|v6| SocketAddr::new(v6.ip().into(), v6.port()))
        })
    });
    let (peer, len) = (peer.ok_or(io::ErrorKind::AddrNotAvailable)?, message.bytes);
    Ok((Datagram { peer, payload: buffer[..len].to_vec(), ttl, tos }, arrived))
}

pub fn send(socket: &Socket, peer: SocketAddr, payload: &[u8], ttl: u8, tos: u8) -> io::Result<()> {
    let (ttl, class) = (libc::c_int::from(ttl), libc::c_int::from(tos));
    let control = match peer {
        SocketAddr::V4(_) => [ControlMessage::Ipv4Ttl(&ttl), ControlMessage::Ipv4Tos(&tos)],
        SocketAddr::V6(_) => {
            [ControlMessage::Ipv6HopLimit(&ttl), ControlMessage::Ipv6TClass(&class)]
        }
    };
    let address = SockaddrStorage::from(peer);
    sendmsg(
        socket.as_raw_fd(),
        &[IoSlice::new(payload)],
        &control,
        MsgFlags::empty(),
        Some(&address),
    )?;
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
