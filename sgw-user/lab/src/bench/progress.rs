//! Says on standard error what is being measured.

use std::{
    fmt::Display,
    io::{self, IsTerminal, Write},
    time::{Duration, Instant},
};

const CLEAR_LINE: &str = "\r\x1b[K";

/// One line that changes on a terminal, and a line for each step elsewhere.
pub struct Progress {
    start: Instant,
    terminal: bool,
}

impl Progress {
    pub fn start() -> Self {
        Self {
            start: Instant::now(),
            terminal: io::stderr().is_terminal(),
        }
    }

    pub fn elapsed(&self) -> Duration {
        self.start.elapsed()
    }

    pub fn step(&self, what: impl Display) {
        let (before, after) = if self.terminal {
            (CLEAR_LINE, "")
        } else {
            ("", "\n")
        };
        let seconds = self.elapsed().as_secs_f64();
        let _ = write!(io::stderr(), "{before}[{seconds:5.1} s] {what}{after}");
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.terminal {
            let _ = write!(io::stderr(), "{CLEAR_LINE}");
        }
    }
}
