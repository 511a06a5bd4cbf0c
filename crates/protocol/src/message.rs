//! What a stock client's bytes decode to: a thing to do, and how to spell its answer.

use super::{Reply, Request, binary, meta, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    pub action: Action<'a>,
    pub style: Style,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action<'a> {
    Run(Request<'a>),
    /// Refuses a value that is too large, and runs the request, if any, that drops the old one.
    TooLarge(Option<Request<'a>>),
    /// Gives an answer that needs no state, such as an error or the version.
    Say(Phrase),
    /// Ends the connection once all before it is answered, since the stream makes no sense.
    Close(Option<Phrase>),
    /// Ends it likewise, at the client's wish.
    Quit(Option<Phrase>),
    /// A text client's login.
    LogIn {
        user: &'a [u8],
        password: &'a [u8],
    },
    Sasl(Sasl<'a>),
    /// Streams every key, up to a limit.
    Dump(text::Dump),
    Watch(Topics),
    Verbosity(u32),
    Shutdown,
    RefreshCertificates,
}

/// A step of a binary client's login.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sasl<'a> {
    /// Asks for the mechanisms.
    List,
    Start {
        mechanism: &'a [u8],
        data: &'a [u8],
    },
    /// Answers a challenge.
    Step {
        data: &'a [u8],
    },
}

/// A fixed answer: a line of text, or the status and body of a binary packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Phrase {
    pub code: u16,
    pub text: &'static str,
}

impl Phrase {
    pub const fn line(text: &'static str) -> Self {
        Self { code: 0, text }
    }
}

/// A set of the kinds of event that `watch` can follow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Topics(pub u8);

impl Topics {
    pub const FETCHES: Self = Self(1);
    pub const MUTATIONS: Self = Self(2);
    pub const DELETIONS: Self = Self(4);
    pub const EVICTIONS: Self = Self(8);
    pub const CONNECTIONS: Self = Self(16);

    #[inline]
    pub fn contains(self, topic: Self) -> bool {
        self.0 & topic.0 != 0
    }
}

/// All that a codec must remember of a request to spell its answer. It borrows nothing, so it can
/// wait while another core or node works.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    Text(text::Style),
    Meta(meta::Style),
    Binary(binary::Style),
}

impl Style {
    /// Appends the answer to a request for `key`. Quiet forms may append nothing.
    #[inline]
    pub fn reply(&self, key: &[u8], reply: &Reply<'_>, out: &mut Vec<u8>) {
        match self {
            Self::Text(style) => style.reply(key, reply, out),
            Self::Meta(style) => style.reply(key, reply, out),
            Self::Binary(style) => style.reply(key, reply, out),
        }
    }

    pub fn say(&self, code: u16, text: &str, out: &mut Vec<u8>) {
        match self {
            Self::Text(style) => style.say(text, out),
            Self::Meta(_) => text::put_line(text, out),
            Self::Binary(style) => style.say(code, text, out),
        }
    }

    /// Appends a SASL challenge, which only a binary client can have asked for.
    pub fn challenge(&self, data: &[u8], out: &mut Vec<u8>) {
        if let Self::Binary(style) = self {
            style.say_bytes(binary::AUTH_CONTINUE, data, out);
        }
    }

    pub fn login_result(&self, accepted: bool) -> Phrase {
        match (self, accepted) {
            (Self::Binary(_), true) => binary::AUTHENTICATED,
            (Self::Binary(_), false) => binary::AUTH_FAILURE,
            (_, true) => Phrase::line("STORED"),
            (_, false) => Phrase::line("CLIENT_ERROR authentication failure"),
        }
    }
}
