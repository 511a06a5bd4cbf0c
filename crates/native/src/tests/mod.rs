//! The real client and server, joined by a simulated network in virtual time.

mod document;
mod fleet;
mod guards;
mod history;
mod paths;
mod router;
mod simulation;
mod world;
