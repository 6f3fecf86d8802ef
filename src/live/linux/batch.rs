//! Moves load through the kernel many datagrams at a time: `sendmmsg` and `recvmmsg`, with
//! segmentation (GSO) and its reverse (GRO) where the kernel has them.

use super::{Arrival, Marks, control_space};
use crate::endpoint::Datagram;
use crate::limits;
use nix::libc;
use nix::sys::socket::{
    ControlMessage, MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg, sendmmsg, setsockopt,
    sockopt,
};
use socket2::Socket;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

/// Trains taken in one call, and the room for each.
pub const TRAINS: usize = 16;
pub const TRAIN_OCTETS: usize = 1 << 16;
/// The most datagrams that every kernel with GSO takes as one train.
const SEGMENTS: usize = 64;
const SEND_BUFFER_OCTETS: usize = 4 << 20;

/// A kernel that lacks one of these merely works harder.
pub fn tune(socket: &Socket) {
    let _ = setsockopt(socket, sockopt::UdpGroSegment, &true);
    let _ = socket.set_send_buffer_size(SEND_BUFFER_OCTETS);
    // glibc would give each burst's memory back and fault it in again. It keeps twice the largest
    // block that has been freed (mallopt(3)).
    drop(std::hint::black_box(Vec::<u8>::with_capacity(SEND_BUFFER_OCTETS)));
}

/// Fills the first chunks of `buffer`, each of [`TRAIN_OCTETS`], and describes them in order.
pub fn receive(socket: &Socket, buffer: &mut [u8]) -> io::Result<Vec<io::Result<Arrival>>> {
    // Made anew each time, since nix does not reset the control length of used headers.
    let mut headers = MultiHeaders::preallocate(TRAINS, Some(control_space()));
    let mut parts: Vec<[IoSliceMut<'_>; 1]> =
        buffer.chunks_exact_mut(TRAIN_OCTETS).map(|chunk| [IoSliceMut::new(chunk)]).collect();
    let messages = recvmmsg(socket.as_raw_fd(), &mut headers, &mut parts, MsgFlags::empty(), None)?;
    Ok(messages.map(|message| Arrival::of(&message)).collect())
}

/// Sends datagrams that have one length, peer, TTL and TOS. Those that the kernel has no room for
/// are lost, as at any full queue. Gives how many were sent.
pub fn send(
    socket: &Socket,
    peer: SocketAddr,
    datagrams: &[Datagram],
    segment: bool,
) -> io::Result<usize> {
    let Some(first) = datagrams.first() else { return Ok(0) };
    let (marks, len) = (Marks::of(first), first.payload.len());
    let (mut control, segment_octets) = (marks.control(), len as u16);
    let per_train = match segment {
        true => (limits::UDP_PAYLOAD_OCTETS / len.max(1)).clamp(1, SEGMENTS),
        false => 1,
    };
    let space = match segment {
        true => nix::cmsg_space!(libc::c_int, libc::c_int, u16),
        false => nix::cmsg_space!(libc::c_int, libc::c_int),
    };
    control.extend(segment.then_some(ControlMessage::UdpGsoSegments(&segment_octets)));
    let parts: Vec<IoSlice<'_>> =
        datagrams.iter().map(|each| IoSlice::new(&each.payload)).collect();
    let trains: Vec<&[IoSlice<'_>]> = parts.chunks(per_train).collect();
    let mut headers = MultiHeaders::preallocate(trains.len(), Some(space));
    let peers = vec![Some(SockaddrStorage::from(peer)); trains.len()];
    let sent =
        sendmmsg(socket.as_raw_fd(), &mut headers, &trains, &peers, &control, MsgFlags::empty())?;
    Ok((sent.count() * per_train).min(datagrams.len()))
}
