//! Proxies of several threads in front of nodes that come and go: no old value comes back.

mod cases;
mod model;
mod simulation;
