//! Errors, and the channel through which a caller watches and stops a long computation.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

#[derive(Debug, Clone, PartialEq)]
pub enum Error {
    /// The data cannot support the model. The text names the cause and the remedy.
    Data(String),
    /// A solver stopped short of its tolerance.
    Convergence(String),
    /// The caller asked to stop.
    Interrupted,
}

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Default)]
pub struct Control {
    cancelled: AtomicBool,
    progress: Mutex<(&'static str, usize)>,
    listen: Option<Box<dyn Fn() -> bool + Send + Sync>>,
}

impl Control {
    /// For a caller that does not wait apart: `stop` is asked at every step.
    pub fn asking(stop: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self { listen: Some(Box::new(stop)), ..Self::default() }
    }

    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Relaxed);
    }

    /// Fails once the caller has asked to stop. Long loops call this.
    pub fn check(&self) -> Result<()> {
        if self.cancelled.load(Ordering::Relaxed) {
            return Err(Error::Interrupted);
        }
        Ok(())
    }

    /// Counts one step of `stage`, then checks for a stop.
    pub fn step(&self, stage: &'static str) -> Result<()> {
        if let Ok(mut progress) = self.progress.lock() {
            *progress = (stage, progress.1 + 1);
        }
        if self.listen.as_ref().is_some_and(|stop| stop()) {
            self.cancel();
        }
        self.check()
    }

    /// The latest stage, and the number of steps so far.
    pub fn progress(&self) -> (&'static str, usize) {
        self.progress.lock().map_or(("", 0), |progress| *progress)
    }
}
