//! The life of a server process: logs, limits, privileges, readiness and signals.

pub mod text_file;
