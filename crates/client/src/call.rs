//! A command and its answer, in forms that own their bytes and so can pass between threads.

use std::net::SocketAddr;
use std::ops::Deref;

use mica_protocol::{self as protocol, Command, Control, KeyHash, Reply, Request, Status, Store};

use super::{Error, Item};

/// About what a call takes besides its key and value.
const CALL_OVERHEAD_BYTES: usize = 256;

const SHORT_KEY_BYTES: usize = 46;

/// A request that owns its bytes.
pub struct Call {
    pub target: Target,
    /// A store's value is in `value`, not here.
    pub command: Command<'static>,
    pub value: Vec<u8>,
}

pub enum Target {
    Key(Key, KeyHash),
    Node(SocketAddr),
}

/// Most keys take no allocation.
pub enum Key {
    Short(u8, [u8; SHORT_KEY_BYTES]),
    Long(Box<[u8]>),
}

/// A reply that owns its value, and is no error.
pub struct Answer {
    pub status: Status,
    pub item: protocol::Item,
    pub value: Vec<u8>,
}

pub type Outcome = Result<Answer, Error>;

impl Call {
    pub fn control(node: SocketAddr, control: Control) -> Self {
        Self {
            target: Target::Node(node),
            command: Command::Control(control),
            value: Vec::new(),
        }
    }

    pub fn request(&self) -> Request<'_> {
        let (key, hash) = match &self.target {
            Target::Key(key, hash) => (&**key, *hash),
            Target::Node(_) => Default::default(),
        };
        let value = &self.value;
        let command = match self.command {
            Command::Store(store) => Command::Store(Store { value, ..store }),
            command => command,
        };
        Request { hash, key, command }
    }

    pub fn hash(&self) -> KeyHash {
        match self.target {
            Target::Key(_, hash) => hash,
            Target::Node(_) => KeyHash::default(),
        }
    }

    /// Leaves a call that holds nothing.
    pub fn take(&mut self) -> Self {
        let empty = Self {
            target: Target::Key(Key::new(b""), KeyHash::default()),
            command: Command::Get,
            value: Vec::new(),
        };
        std::mem::replace(self, empty)
    }

    /// About how much memory it holds.
    pub fn bytes(&self) -> usize {
        let key_bytes = match &self.target {
            Target::Key(key, _) => key.len(),
            Target::Node(_) => 0,
        };
        key_bytes + self.value.len() + CALL_OVERHEAD_BYTES
    }

    pub fn is_flush(&self) -> bool {
        matches!(self.command, Command::Control(Control::Flush(_)))
    }

    /// Whether running it changes anything.
    pub fn writes(&self) -> bool {
        self.command.writes()
    }
}

impl Key {
    pub fn new(key: &[u8]) -> Self {
        let mut bytes = [0; SHORT_KEY_BYTES];
        let Some(start) = bytes.get_mut(..key.len()) else {
            return Self::Long(key.into());
        };
        start.copy_from_slice(key);
        Self::Short(key.len() as u8, bytes)
    }
}

impl Deref for Key {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Short(length, bytes) => &bytes[..usize::from(*length)],
            Self::Long(bytes) => bytes,
        }
    }
}

impl Answer {
    pub fn of(status: Status) -> Self {
        Self {
            status,
            item: protocol::Item::default(),
            value: Vec::new(),
        }
    }

    pub fn from_reply(reply: &Reply<'_>, writes: bool) -> Outcome {
        Error::check(reply.status, writes)?;
        Ok(Self {
            status: reply.status,
            item: reply.item,
            value: reply.to_vec(),
        })
    }

    pub fn is_ok(&self) -> bool {
        self.status == Status::Ok
    }

    pub fn into_item(self) -> Item {
        Item {
            value: self.value,
            flags: self.item.flags,
            cas: self.item.cas,
        }
    }
}
