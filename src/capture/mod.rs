//! From capture files, or from a driver's sockets, to the observers.

mod annotate;
mod backlog;
mod batch;
mod census;
mod dissector;
mod fragments;
mod input;
mod link;
mod mirror;
mod opening;
mod pcapng;
mod reader;
mod recording;
mod replay;
mod scope;
mod sorter;
mod tap;
mod tcp;
mod unpack;
mod writer;

pub use annotate::Comments;
pub use dissector::Dissector;
pub use input::Input;
#[cfg(any(test, feature = "internals"))]
pub use reader::Frame;
pub use recording::{Meddling, Recording};
pub use scope::{Focus, Scope};
pub use tap::{Header, Tap};
pub use writer::Writer;

/// The parts of a TCP header that reassembly needs.
#[derive(Debug, Clone, Copy, Default)]
pub struct TcpHeader {
    pub sequence: u32,
    pub ack: Option<u32>,
    pub syn: bool,
    pub fin: bool,
    pub rst: bool,
}
