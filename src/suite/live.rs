//! The stage on which the peer is real.

use super::exec::Process;
use super::{Played, Stage};
use crate::conformance::{Direction, Mode};
use crate::endpoint::{Endpoint, FrameNumber, Rng};
use crate::live::{Ended, Host};
use anyhow::{Context, Result};
use std::net::SocketAddr;

pub struct LiveStage {
    pub host: Host,
    pub server: SocketAddr,
    /// The command that starts the client under test.
    pub exec: Option<String>,
    pub rng: Rng,
}

impl Stage for LiveStage {
    fn server(&self) -> SocketAddr {
        self.server
    }

    fn rng(&mut self) -> Rng {
        self.rng.fork()
    }

    fn play(
        &mut self,
        mut tester: Box<dyn Endpoint>,
        modes: &[Mode],
        direction: Option<Direction>,
    ) -> Result<Played> {
        let start = |command: &String| {
            Process::start(command, self.server, modes, direction)
                .context("cannot run the --exec command")
        };
        let (mut client, mut failure) = (self.exec.as_ref().map(start).transpose()?, None);
        let ended = self.host.run(&mut tester, |accepted| {
            // One more round, since it may have connected just before it exited.
            let had_failed = failure.is_some();
            failure = client.as_mut().filter(|_| accepted == 0).and_then(Process::failure);
            had_failed && failure.is_some()
        });
        Ok(match ended {
            Ended::Done => Played::Done,
            Ended::Interrupted => Played::Interrupted,
            Ended::Abandoned => Played::Absent(failure.unwrap_or_default()),
        })
    }

    fn last_frame(&self) -> FrameNumber {
        self.host.tap.last_frame()
    }
}
