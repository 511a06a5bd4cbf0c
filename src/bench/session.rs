//! One blocking text connection, for the measurements that count items and do not time them.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::phase::PATIENCE;
use super::{Error, Keys, is_value, put_value};

const MAX_LINE_BYTES: u64 = 1024;

/// Commands are queued, and sent together by [`Session::flush`]. An item's value follows from its
/// number and size.
pub struct Session {
    /// The flags of the items.
    pub flags: u32,
    stream: BufReader<TcpStream>,
    keys: Keys,
    /// Added to item numbers, so that this run finds nothing that an earlier one left.
    shift: u32,
    queued: Vec<Queued>,
    output: Vec<u8>,
    line: Vec<u8>,
}

#[derive(Clone, Copy)]
enum Queued {
    Change,
    Get { item: u32, value_bytes: usize },
}

impl Session {
    pub fn open(server: SocketAddr, keys: Keys) -> Result<Self, Error> {
        let stream = TcpStream::connect_timeout(&server, PATIENCE)
            .map_err(|error| format!("cannot connect to {server}: {error}"))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self {
            stream: BufReader::with_capacity(64 << 10, stream),
            keys,
            flags: 0,
            queued: Vec::new(),
            shift: fastrand::u32(..),
            output: Vec::new(),
            line: Vec::new(),
        })
    }

    /// The server's memory limit, if its statistics give it.
    pub fn limit_bytes(&mut self) -> Result<Option<u64>, Error> {
        self.stream.get_mut().write_all(b"stats\r\n")?;
        let mut found = None;
        while self.read_line()?.starts_with(b"STAT ") {
            if let Some(value) = self.line.strip_prefix(b"STAT limit_maxbytes ") {
                found = String::from_utf8_lossy(value).parse().ok();
            }
        }
        Ok(found)
    }

    /// `verb` is `set`, `add` or `append`.
    pub fn store(&mut self, verb: &str, item: u32, value_bytes: usize) {
        self.put_command(verb, item);
        (self.output).extend(format!(" {} 0 {value_bytes}\r\n", self.flags).as_bytes());
        put_value(item, value_bytes, &mut self.output);
        self.end_command(Queued::Change);
    }

    pub fn delete(&mut self, item: u32) {
        self.put_command("delete", item);
        self.end_command(Queued::Change);
    }

    pub fn get(&mut self, item: u32, value_bytes: usize) {
        self.put_command("get", item);
        self.end_command(Queued::Get { item, value_bytes });
    }

    pub fn queued_bytes(&self) -> usize {
        self.output.len()
    }

    /// Runs the queued commands in one round trip, and returns the items whose gets missed. A server
    /// that is out of memory may refuse to store.
    pub fn flush(&mut self) -> Result<Vec<u32>, Error> {
        self.stream.get_mut().write_all(&self.output)?;
        let mut missed = Vec::new();
        for queued in std::mem::take(&mut self.queued) {
            match (queued, self.read_line()?) {
                (Queued::Get { item, .. }, b"END") => missed.push(item),
                (Queued::Get { item, value_bytes }, _) => self.check_hit(item, value_bytes)?,
                (_, b"STORED" | b"NOT_STORED" | b"DELETED" | b"NOT_FOUND") => {}
                (_, line) if line.starts_with(b"SERVER_ERROR out of memory") => {}
                _ => return Err(self.unexpected()),
            }
        }
        self.output.clear();
        Ok(missed)
    }

    /// Reads the rest of a get's answer, whose first line has been read.
    fn check_hit(&mut self, item: u32, value_bytes: usize) -> Result<(), Error> {
        self.output.clear();
        self.put_command("VALUE", item);
        write!(self.output, " {} {value_bytes}", self.flags)?;
        if self.line != self.output {
            return Err(self.unexpected());
        }
        const ENDING: &[u8] = b"\r\nEND\r\n";
        self.output.resize(value_bytes + ENDING.len(), 0);
        self.stream.read_exact(&mut self.output)?;
        match self.output.strip_suffix(ENDING) {
            Some(value) if is_value(item, value_bytes, value) => Ok(()),
            _ => Err(format!("a wrong value followed \"{}\"", self.line.escape_ascii()).into()),
        }
    }

    fn put_command(&mut self, name: &str, item: u32) {
        self.output.extend(name.as_bytes());
        self.output.push(b' ');
        self.keys
            .put(item.wrapping_add(self.shift), &mut self.output);
    }

    fn end_command(&mut self, queued: Queued) {
        self.output.extend(b"\r\n");
        self.queued.push(queued);
    }

    fn read_line(&mut self) -> Result<&[u8], Error> {
        self.line.clear();
        let read = (&mut self.stream)
            .take(MAX_LINE_BYTES)
            .read_until(b'\n', &mut self.line);
        if read.map_err(|error| format!("the server did not answer: {error}"))? == 0 {
            return Err("the server closed the connection".into());
        }
        self.line.truncate(self.line.trim_ascii_end().len());
        Ok(&self.line)
    }

    fn unexpected(&self) -> Error {
        format!("the server answered \"{}\"", self.line.escape_ascii()).into()
    }
}

/// A server that keeps the last `capacity` values, passed through `tamper`, for one connection.
#[cfg(test)]
pub fn fifo_server(capacity: usize, tamper: fn(&mut [u8])) -> SocketAddr {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || -> std::io::Result<()> {
        let (mut output, _) = listener.accept()?;
        output.set_nodelay(true)?;
        let mut input = BufReader::new(output.try_clone()?);
        let mut items = std::collections::VecDeque::<(String, Vec<u8>)>::new();
        loop {
            let mut line = String::new();
            input.read_line(&mut line)?;
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["stats"] => {
                    output.write_all(b"STAT pid 1\r\nSTAT limit_maxbytes 16384\r\nEND\r\n")?
                }
                ["set", key, _, _, bytes] => {
                    let mut value = vec![0; bytes.parse::<usize>().unwrap() + 2];
                    input.read_exact(&mut value)?;
                    tamper(&mut value);
                    items.push_front((key.into(), value));
                    items.truncate(capacity);
                    output.write_all(b"STORED\r\n")?;
                }
                ["get", key] => {
                    if let Some((_, value)) = items.iter().find(|item| item.0 == key) {
                        output.write_all(
                            format!("VALUE {key} 0 {}\r\n", value.len() - 2).as_bytes(),
                        )?;
                        output.write_all(value)?;
                    }
                    output.write_all(b"END\r\n")?;
                }
                _ => return Ok(()),
            }
        }
    });
    address
}
