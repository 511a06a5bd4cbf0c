//! Each way in which the tool can fail, and its exit code.

use std::io::{self, Write};
use std::process::ExitCode;

use mica_native::pool::SourceError;

use crate::{Error, NodeHealth};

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
        let code = self.code();
        if let Self::No(message)
        | Self::Usage(message)
        | Self::Unreachable(message)
        | Self::UnknownOutcome(message)
        | Self::Other(message) = self
        {
            let _ = writeln!(io::stderr(), "mica: {message}");
        }
        ExitCode::from(code)
    }

    /// The same words, with the exit code that promises nothing.
    pub fn into_other(self) -> Self {
        match self {
            Self::Unreachable(message) | Self::UnknownOutcome(message) => Self::Other(message),
            other => other,
        }
    }

    fn code(&self) -> u8 {
        match self {
            Self::OutputClosed => 0,
            Self::No(_) => 1,
            Self::Usage(_) => 2,
            Self::Unreachable(_) => 3,
            Self::UnknownOutcome(_) => 4,
            Self::Other(_) => 5,
        }
    }

    /// Reports all but the worst, as the exit codes rank them, which it returns.
    pub fn of_all(failures: impl IntoIterator<Item = Self>) -> Result<(), Self> {
        let mut failures: Vec<_> = failures.into_iter().collect();
        failures.sort_by_key(Self::code);
        let Some(worst) = failures.pop() else {
            return Ok(());
        };
        failures
            .into_iter()
            .for_each(|failure| _ = failure.report());
        Err(worst)
    }

    /// The failure of a command for `node`, with what it was about in front.
    pub fn about(subject: &str, error: &Error, node: Option<NodeHealth>) -> Self {
        let message = format!("{subject}{error}");
        let cause = match node {
            Some(NodeHealth {
                problem: Some(problem),
                ..
            }) => format!(": {problem}"),
            Some(node) => format!(": {} answers probes; is it overloaded?", node.server),
            None => String::new(),
        };
        match error {
            Error::Setup(_) | Error::InvalidKey => Self::Usage(message),
            Error::Unavailable | Error::Timeout => Self::Unreachable(message + &cause),
            Error::UnknownOutcome => Self::UnknownOutcome(message + &cause),
            _ => Self::Other(message),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::about("", &error, None)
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
