//! The server that is copied, over the text protocol. Reading an item does not count as a use.

use std::fmt::Display;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use mica_protocol::MAX_KEY_BYTES;

use super::Failure;
use crate::cli::printable;

/// The sockets hold this much, so a batch can be written whole before any answer is read.
pub const BATCH_BYTES: usize = 32 << 10;

/// A dump's line has a key of up to three times 250 bytes.
const MAX_LINE_BYTES: u64 = 2048;

pub struct Source<S = TcpStream> {
    name: String,
    stream: BufReader<S>,
    /// The last one read, without its end.
    line: Vec<u8>,
}

pub enum Listed {
    All,
    /// No key was listed, and it is worth asking again.
    Busy,
}

pub enum Reading {
    Item(Item),
    Gone,
    /// It is stale or a lease's placeholder, and a copy would pass for fresh.
    Invalidated,
    TooLarge,
    /// As a binary key is, if its base64 is longer than a key may be.
    Refused,
}

pub struct Item {
    pub value: Vec<u8>,
    pub flags: u32,
    /// `None` is for ever.
    pub ttl_seconds: Option<u32>,
}

/// The first line of a hit.
#[derive(Default)]
struct Header {
    value_bytes: usize,
    /// The request's place in its batch.
    index: usize,
    flags: u64,
    ttl_seconds: i64,
    cas: u64,
    is_invalidated: bool,
    /// The server now expects us to recompute the item.
    has_won: bool,
}

impl Source {
    pub fn connect(name: &str, timeout: Duration) -> Result<Self, Failure> {
        let unreachable = |error| Failure::Unreachable(format!("cannot reach {name}: {error}"));
        let mut addresses = name.to_socket_addrs().map_err(|error| match error.kind() {
            ErrorKind::InvalidInput => Failure::Usage(format!("--from {name} is not HOST:PORT")),
            _ => unreachable(error),
        })?;
        let mut stream = Err(io::Error::other("it has no address"));
        while stream.is_err()
            && let Some(address) = addresses.next()
        {
            stream = TcpStream::connect_timeout(&address, timeout);
        }
        let stream = stream.map_err(unreachable)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        Ok(Self::over(name, stream))
    }
}

impl<S: Read + Write> Source<S> {
    pub fn over(name: &str, stream: S) -> Self {
        Self {
            name: name.into(),
            stream: BufReader::with_capacity(256 << 10, stream),
            line: Vec::new(),
        }
    }

    /// About how many keys a listing will find.
    pub fn count_items(&mut self) -> Result<u64, Failure> {
        self.send(b"stats\r\n")?;
        let mut items = 0;
        while self.read_line()?.starts_with(b"STAT ") {
            let count = self.line.strip_prefix(b"STAT curr_items ");
            items = count.and_then(number).unwrap_or(items);
        }
        match &self.line[..] {
            b"END" => Ok(items),
            _ => Err(self.unexpected("stats", "; it must take text commands without a login")),
        }
    }

    pub fn list(
        &mut self,
        mut each: impl FnMut(&[u8]) -> Result<(), Failure>,
    ) -> Result<Listed, Failure> {
        // Unlike a walk of the LRUs, one of the hash table passes over no item that is in use.
        self.send(b"lru_crawler metadump hash\r\n")?;
        let (mut count, mut key) = (0_u64, Vec::new());
        loop {
            if let Err(error) = self.next_line() {
                return Err(self.cut_short(count, describe(&error)));
            }
            let mut words = self.line.split(|&byte| byte == b' ');
            match (words.next().unwrap_or_default(), words.next()) {
                (word, _) if let Some(encoded) = word.strip_prefix(b"key=") => {
                    key.clear();
                    key.extend(percent_encoding::percent_decode(encoded));
                    if !(1..=MAX_KEY_BYTES).contains(&key.len()) {
                        return Err(self.cut_short(count, "it listed an impossible key"));
                    }
                    each(&key)?;
                    count += 1;
                }
                (b"END" | b"NOTSTARTED", _) => return Ok(Listed::All),
                _ if count > 0 => {
                    let cause = format!("it said \"{}\"", printable(&self.line, false));
                    return Err(self.cut_short(count, cause));
                }
                (b"OK", None) => {}
                (b"BUSY", _) | (b"ERROR", Some(b"locked")) => return Ok(Listed::Busy),
                _ => {
                    let advice = "; it must be micad or memcached 1.6.18 or later, \
                                  without -X or -o no_lru_crawler";
                    return Err(self.unexpected("lru_crawler metadump", advice));
                }
            }
        }
    }

    /// Reads a batch of items in one round trip, holding one value at a time.
    pub fn read(
        &mut self,
        keys: &[Vec<u8>],
        max_value_bytes: usize,
        mut each: impl FnMut(&[u8], Reading) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let mut requests = Vec::new();
        for (index, key) in keys.iter().enumerate() {
            put_command("mg", key, " u v f t c O", index as u64, &mut requests);
        }
        self.send(&requests)?;

        let mut wins = Vec::new();
        let outcome = keys.iter().enumerate().try_for_each(|(index, key)| {
            let line = self.read_line()?;
            let reading = match line.split(|&byte| byte == b' ').next() {
                Some(b"EN") => Reading::Gone,
                Some(b"CLIENT_ERROR" | b"SERVER_ERROR") => Reading::Refused,
                _ => {
                    let header = Header::parse(line).filter(|header| header.index == index);
                    let header = header.ok_or_else(|| self.unexpected("mg", ""))?;
                    wins.extend(header.has_won.then_some((key, header.cas)));
                    self.read_value(&header, max_value_bytes)?
                }
            };
            each(key, reading)
        });
        outcome.and(self.give_back(&wins))
    }

    pub fn failure(&self, news: impl Display) -> Failure {
        Failure::Other(format!("{} {news}", self.name))
    }

    fn read_value(&mut self, header: &Header, max_value_bytes: usize) -> Result<Reading, Failure> {
        let mut reading = match (u32::try_from(header.flags), header.ttl_seconds) {
            _ if header.is_invalidated => Reading::Invalidated,
            _ if header.value_bytes > max_value_bytes => Reading::TooLarge,
            (Err(_), _) => Reading::Refused,
            (Ok(flags), ttl @ (-1 | 1..0xffff_ffff)) => Reading::Item(Item {
                value: vec![0; header.value_bytes],
                flags,
                ttl_seconds: ttl.try_into().ok(),
            }),
            _ => Reading::Gone,
        };
        let mut value = (&mut self.stream).take(header.value_bytes as u64);
        let outcome = match &mut reading {
            Reading::Item(item) => value.read_exact(&mut item.value),
            _ => io::copy(&mut value, &mut io::sink()).map(drop),
        };
        outcome.map_err(|error| self.lost(&error))?;
        match self.read_line()? {
            b"" => Ok(reading),
            _ => Err(self.failure("sent a value that was longer than it said")),
        }
    }

    /// Any `mg` of a stale item wins the right to recompute it, and the server's clients would wait
    /// for us. Invalidating the same version again passes that on to the next of them.
    fn give_back(&mut self, wins: &[(&Vec<u8>, u64)]) -> Result<(), Failure> {
        let mut requests = Vec::new();
        for &(key, cas) in wins {
            put_command("md", key, " I C", cas, &mut requests);
        }
        self.send(&requests)?;
        wins.iter().try_for_each(|_| self.read_line().map(drop))
    }

    fn send(&mut self, requests: &[u8]) -> Result<(), Failure> {
        let outcome = self.stream.get_mut().write_all(requests);
        outcome.map_err(|error| self.lost(&error))
    }

    fn read_line(&mut self) -> Result<&[u8], Failure> {
        self.next_line().map_err(|error| self.lost(&error))?;
        Ok(&self.line)
    }

    fn next_line(&mut self) -> io::Result<()> {
        self.line.clear();
        let mut stream = (&mut self.stream).take(MAX_LINE_BYTES);
        stream.read_until(b'\n', &mut self.line)?;
        if self.line.pop() != Some(b'\n') {
            return Err(match stream.limit() {
                0 => io::Error::other("it sent an endless line"),
                _ => ErrorKind::UnexpectedEof.into(),
            });
        }
        self.line.pop_if(|last| *last == b'\r');
        Ok(())
    }

    fn cut_short(&self, count: u64, cause: impl Display) -> Failure {
        self.failure(format_args!(
            "cut its list short after {count} keys, so the others were not copied: {cause}"
        ))
    }

    fn lost(&self, error: &io::Error) -> Failure {
        self.failure(format_args!("was lost: {}", describe(error)))
    }

    fn unexpected(&self, command: &str, advice: &str) -> Failure {
        let line = printable(&self.line, false);
        self.failure(format_args!("answered {command} with \"{line}\"{advice}"))
    }
}

impl Header {
    fn parse(line: &[u8]) -> Option<Self> {
        let mut words = line.strip_prefix(b"VA ")?.split(|&byte| byte == b' ');
        let mut header = Self {
            value_bytes: number(words.next()?)?,
            ..Self::default()
        };
        let (mut index, mut flags, mut ttl_seconds) = (None, None, None);
        for word in words {
            match word {
                [b'O', digits @ ..] => index = number(digits),
                [b'f', digits @ ..] => flags = number(digits),
                [b't', digits @ ..] => ttl_seconds = number(digits),
                [b'c', digits @ ..] => header.cas = number(digits)?,
                b"X" | b"Z" => header.is_invalidated = true,
                b"W" => header.has_won = true,
                _ => {}
            }
        }
        (header.index, header.flags, header.ttl_seconds) = (index?, flags?, ttl_seconds?);
        Some(header)
    }
}

/// At least the length of the request for `key`.
pub fn request_bytes(key: &[u8]) -> usize {
    key.len() * 4 / 3 + 28
}

/// Appends a meta command whose last flag takes `argument`.
fn put_command(verb: &str, key: &[u8], flags: &str, argument: u64, out: &mut Vec<u8>) {
    out.extend(verb.as_bytes());
    out.push(b' ');
    // Base64 makes a key longer, perhaps too long, so it is only for those that would end the word.
    if key.iter().any(|byte| b" \r\n\0".contains(byte)) {
        out.extend(BASE64_STANDARD.encode(key).as_bytes());
        out.extend(b" b");
    } else {
        out.extend(key);
    }
    out.extend(flags.as_bytes());
    out.extend(itoa::Buffer::new().format(argument).as_bytes());
    out.extend(b"\r\n");
}

fn number<T: FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}

fn describe(error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::UnexpectedEof => "it closed the connection".into(),
        ErrorKind::WouldBlock | ErrorKind::TimedOut => "it was silent for the --timeout".into(),
        _ => error.to_string(),
    }
}
