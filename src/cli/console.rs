//! Standard output for results, and standard error for progress.

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

static IS_UNREAD: AtomicBool = AtomicBool::new(false);

/// A reader that has seen enough and closed the pipe is no error.
pub fn print(text: &str) -> Result<()> {
    let mut out = anstream::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
            IS_UNREAD.store(true, Ordering::Relaxed);
            Ok(())
        }
        outcome => outcome.context("cannot write to standard output"),
    }
}

/// Whether the reader of standard output has gone.
pub fn is_unread() -> bool {
    IS_UNREAD.load(Ordering::Relaxed)
}

pub fn print_json(value: &impl serde::Serialize) -> Result<()> {
    print(&(serde_json::to_string_pretty(value)? + "\n"))
}

/// A line on standard error, where a failure to write has nowhere to be told.
pub fn note(line: &str) {
    let _ = writeln!(anstream::stderr(), "{line}");
}

/// Shows what is going on, on a terminal only, until it is dropped.
pub struct Activity(ProgressBar);

impl Activity {
    pub fn new(message: String) -> Self {
        let spinner = ProgressBar::new_spinner().with_message(message);
        if !spinner.is_hidden() {
            spinner.enable_steady_tick(Duration::from_millis(120));
        }
        Self(spinner)
    }

    pub fn show(&self, message: String) {
        self.0.set_message(message);
    }

    pub fn hide(&self) {
        self.0.set_draw_target(indicatif::ProgressDrawTarget::hidden());
    }

    /// Steps aside while something is printed.
    pub fn suspend(&self, print: impl FnOnce()) {
        self.0.suspend(print);
    }

    /// Leaves a line that stays, on a terminal or not.
    pub fn note(&self, line: &str) {
        self.0.suspend(|| note(line));
    }
}

impl Drop for Activity {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
