//! Each way in which the tool can fail, and its exit code.

use std::io::{self, Write};
use std::process::ExitCode;

use mica_native::pool::SourceError;

use crate::Error;

#[derive(Debug)]
pub enum Failure {
    /// A miss, or a condition that did not hold.
    No(String),
    Usage(String),
    Unreachable(String),
    UnknownOutcome(String),
    Other(String),
    /// Whoever reads the output has had enough, as `head` does.
    OutputClosed,
}

impl Failure {
    pub fn report(self) -> ExitCode {
        let (code, message) = match self {
            Self::OutputClosed => return ExitCode::SUCCESS,
            Self::No(message) => (1, message),
            Self::Usage(message) => (2, message),
            Self::Unreachable(message) => (3, message),
            Self::UnknownOutcome(message) => (4, message),
            Self::Other(message) => (5, message),
        };
        let _ = writeln!(io::stderr(), "mica: {message}");
        ExitCode::from(code)
    }

    /// The failure of a command, with what it was about in front.
    pub fn about(subject: &str, error: &Error) -> Self {
        let message = format!("{subject}{error}");
        match error {
            Error::Setup(_) | Error::InvalidKey => Self::Usage(message),
            Error::Unavailable | Error::Timeout => Self::Unreachable(format!(
                "{message}; is micad running with this --native-port?"
            )),
            Error::UnknownOutcome => Self::UnknownOutcome(message),
            _ => Self::Other(message),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::about("", &error)
    }
}

impl From<SourceError> for Failure {
    fn from(error: SourceError) -> Self {
        match error {
            SourceError::Lookup { .. } => Self::Unreachable(error.to_string()),
            _ => Self::Usage(error.to_string()),
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::OutputClosed,
            _ => Self::Other(error.to_string()),
        }
    }
}
