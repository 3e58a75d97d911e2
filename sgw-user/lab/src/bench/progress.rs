//! Says on standard error what is being measured.

use std::{
    fmt::Display,
    io::{self, Write},
    time::Duration,
};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// One line that changes on a terminal, and a line for each step elsewhere.
///
/// The line is drawn only at a step, since a ticking thread would take CPU time from a measurement.
pub struct Progress(ProgressBar);

impl Progress {
    pub fn start() -> Self {
        let style = ProgressStyle::with_template("{wide_msg}").expect("the template is valid");
        let line = ProgressBar::no_length().with_style(style);
        Self(line.with_finish(ProgressFinish::AndClear))
    }

    pub fn elapsed(&self) -> Duration {
        self.0.elapsed()
    }

    pub fn step(&self, what: impl Display) {
        let line = format!("[{:5.1} s] {what}", self.elapsed().as_secs_f64());
        if self.0.is_hidden() {
            let _ = writeln!(io::stderr(), "{line}");
        } else {
            self.0.set_message(line);
        }
    }
}
