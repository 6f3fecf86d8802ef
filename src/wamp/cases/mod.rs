//! The test cases that OWAMP and TWAMP share, and the helpers that their own cases use.

pub mod client;
pub mod robustness;
pub mod server;
pub mod survival;
#[cfg(test)]
pub mod tests;

use super::Policy;
use super::client::{Connection, ControlError};
use super::wire::AcceptSession;
use crate::conformance::{Halt, ServerSetup, Trial};
use crate::endpoint::Endpoint;
use crate::wire::Tamper;
use survival::Delivery;

/// The client's port in requests whose sessions never send.
pub const UNUSED_PORT: u16 = 50_862;

/// What the shared cases need from a protocol.
pub trait Flavour: 'static {
    /// Its reference server.
    fn server(setup: ServerSetup, policy: Policy) -> Box<dyn Endpoint>;

    /// Puts an ordinary request, for a session in which the client sends, on the channel.
    fn put_request(control: &mut Connection);

    /// Requests and starts a session, and stops it at once.
    async fn exchange(control: &mut Connection) -> Result<(), ControlError>;

    /// Runs a session of [`survival::STREAM_PACKETS`] on a new connection, and sends the server the
    /// packets with these numbers through `tamper`.
    async fn stream(t: &mut Trial, numbers: &[u32], tamper: Tamper) -> Result<Delivery, Halt>;

    /// Requests a session that will never be started.
    async fn request(control: &mut Connection) -> Result<AcceptSession, ControlError> {
        control.ask(Self::put_request).await
    }
}
