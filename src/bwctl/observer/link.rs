//! Judges the link between two servers, on which A is the client.

use super::connection::Common;
use super::diary::Appointment;
use super::reader::Said;
use crate::bwctl::requirements::server;
use crate::bwctl::wire::{Sid, Status};
use crate::conformance::{Findings, Seen, Side};
use crate::metrics::ToolRun;
use crate::time::{NtpTime, Span};
use std::net::SocketAddr;

pub struct Link {
    /// None if no control connection showed the test.
    appointment: Option<Appointment>,
    has_asked_time: bool,
    /// Of B and of A.
    results: [Option<(Status, Vec<u8>)>; 2],
}

impl Link {
    pub fn new(appointment: Option<Appointment>) -> Self {
        Self { appointment, has_asked_time: false, results: [None, None] }
    }

    pub fn sid(&self) -> Option<Sid> {
        self.appointment.as_ref().map(|appointment| appointment.request.sid)
    }

    pub fn hear(&mut self, from: Side, said: Said, seen: Seen, common: &mut Common) {
        match said {
            Said::TimeRequest => {
                self.has_asked_time = true;
                common.duties.sheet(from).met(&server::ASKS_TIME, &[seen.frame]);
                // B may have stopped already.
                common.duties.ask(
                    self.results[0].is_none().then_some(&server::ANSWERS_TIME),
                    "a TimeResponse",
                    seen,
                );
            }
            Said::Time(_) => drop(common.duties.answered(seen)),
            Said::Stop(stop, text) => {
                let is_success = stop.status == Status::OK;
                if from == Side::Client && is_success && !self.has_asked_time {
                    common.duties.sheet(from).broken(
                        &server::ASKS_TIME,
                        &[seen.frame],
                        "it reports a test, and never asked for the time",
                    );
                } else if from == Side::Server && common.duties.is_asked() {
                    common.duties.excuse();
                }
                let allowance = self.appointment.as_ref().map_or(Span::ZERO, |appointment| {
                    appointment.allowance
                        + (appointment.request.requested - NtpTime::from(seen.time)).max(Span::ZERO)
                });
                common.duties.stopped(
                    from,
                    seen,
                    is_success.then_some(&server::STOPS_LINK),
                    allowance,
                );
                self.results[from as usize] = Some((stop.status, text));
            }
            _ => {}
        }
    }

    /// Gives the control addresses of B and A. An end whose control connection was not seen may be our own, and is not judged.
    pub fn finish(self, common: &Common, findings: &mut Findings) -> [Option<SocketAddr>; 2] {
        let results = || self.results.iter().rev().flatten();
        let status =
            results().map(|each| each.0).max_by_key(|status| status.0).and_then(Status::name);
        let output = results()
            .map(|each| String::from_utf8_lossy(&each.1).into_owned())
            .reduce(|first, second| first + &second);
        let request = self.appointment.as_ref().map(|appointment| &appointment.request);
        let reserved = request.map(|request| request.requested.to_wall().to_string());
        findings.session(common.session(
            request,
            common.first_frame,
            ToolRun { role: Some("link"), status, output, reserved, ..ToolRun::default() },
        ));
        self.appointment.map_or([None; 2], |appointment| appointment.servers)
    }
}
