//! The real client and server, joined by a simulated network in virtual time.

mod document;
mod guards;
mod history;
mod router;
mod simulation;
mod world;
