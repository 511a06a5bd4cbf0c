//! The real client and server, joined by a simulated network in virtual time.

mod history;
mod simulation;
mod world;
