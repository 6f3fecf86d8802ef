//! From capture files, or from a driver's sockets, to the observers.

mod dissector;
mod link;
mod reader;
mod recording;
mod tap;
mod tcp;
mod writer;

pub use dissector::Dissector;
pub use reader::{CaptureError, Reader};
pub use recording::{Meddling, Recording};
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
