//! Both ends of the native UDP protocol, which docs/protocol.md specifies. No sockets, no clock.

pub mod packet;
