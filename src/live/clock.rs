//! The host's clocks, and a timer finer than tokio's, which ticks in milliseconds.

use super::linux::{self, Alarm};
use super::ready::register;
use crate::time::{ErrorEstimate, Instant, Now, Span, WallTime};
use std::io;
use std::task::{Context, Poll};
use std::time::SystemTime;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// How long the kernel's word on the clock's error is taken to hold.
const ERROR_LIFETIME: Span = Span::secs(1);

/// More than it nearly ever takes a sleeping thread to run again after its timer.
pub const WAKING: Span = Span::micros(200);

pub fn wall_time() -> WallTime {
    WallTime::from_unix(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}

pub struct Clock {
    origin: std::time::Instant,
    error: (ErrorEstimate, Instant),
    alarm: AsyncFd<Alarm>,
    armed_for: Option<Instant>,
}

impl Clock {
    pub fn new() -> io::Result<Self> {
        let (origin, error) = (std::time::Instant::now(), (linux::clock_error(), Instant(0)));
        Ok(Self {
            origin,
            error,
            alarm: register(Alarm::new()?, Interest::READABLE)?,
            armed_for: None,
        })
    }

    pub fn instant(&self) -> Instant {
        Instant(i64::try_from(self.origin.elapsed().as_nanos()).unwrap_or(i64::MAX))
    }

    pub fn now(&mut self) -> Now {
        let instant = self.instant();
        if instant - self.error.1 > ERROR_LIFETIME {
            self.error = (linux::clock_error(), instant);
        }
        Now { instant, wall: wall_time(), error: self.error.0 }
    }

    pub fn spin_until(&self, due: Instant) {
        while self.instant() < due {
            std::hint::spin_loop();
        }
    }

    /// Has `context` woken at `due`, or before.
    pub fn wake_at(&mut self, due: Instant, context: &mut Context<'_>) {
        while let Poll::Ready(Ok(mut rung)) = self.alarm.poll_read_ready(context) {
            rung.clear_ready();
            self.armed_for = None;
        }
        let wait = due - self.instant();
        if wait > Span::ZERO && self.armed_for.is_some_and(|armed| armed <= due) {
            return;
        }
        if wait > Span::ZERO && self.alarm.get_ref().set(wait).is_ok() {
            self.armed_for = Some(due);
        } else {
            context.waker().wake_by_ref();
        }
    }
}
