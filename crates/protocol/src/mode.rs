//! How a node shares its partitions, which decides where a client may send a request.

use std::fmt;

/// Which cores may touch a partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
pub enum Mode {
    /// Only a partition's owner reads and writes it
    Erew,
    /// Any core reads; only the owner writes
    Crew,
    /// Any core reads and writes
    Crcw,
}

impl fmt::Display for Mode {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Erew => "erew",
            Self::Crew => "crew",
            Self::Crcw => "crcw",
        })
    }
}
