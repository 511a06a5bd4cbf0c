//! One blocking text connection, for the measurements that count items and do not time them.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::phase::PATIENCE;
use super::{Error, Keys, is_value, put_value};

const MAX_LINE_BYTES: u64 = 1024;

pub struct Session<F> {
    stream: BufReader<TcpStream>,
    keys: Keys,
    /// The size of each item's value.
    value_bytes: F,
    /// Added to item numbers, so that this run finds nothing that an earlier one left.
    shift: u32,
    output: Vec<u8>,
    line: Vec<u8>,
}

impl<F: Fn(u32) -> usize> Session<F> {
    pub fn open(server: SocketAddr, keys: Keys, value_bytes: F) -> Result<Self, Error> {
        let stream = TcpStream::connect_timeout(&server, PATIENCE)
            .map_err(|error| format!("cannot connect to {server}: {error}"))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self {
            stream: BufReader::with_capacity(64 << 10, stream),
            keys,
            value_bytes,
            shift: fastrand::u32(..),
            output: Vec::new(),
            line: Vec::new(),
        })
    }

    /// One of the server's general statistics.
    pub fn stat(&mut self, name: &str) -> Result<Option<u64>, Error> {
        self.stream.get_mut().write_all(b"stats\r\n")?;
        let (prefix, mut found) = (format!("STAT {name} "), None);
        while self.read_line()?.starts_with(b"STAT ") {
            if let Some(value) = self.line.strip_prefix(prefix.as_bytes()) {
                found = String::from_utf8_lossy(value).parse().ok();
            }
        }
        Ok(found)
    }

    /// Stores some items and then reads others, in one round trip. Returns those that missed.
    /// A server that is out of memory may refuse to store.
    pub fn exchange(&mut self, sets: &[u32], gets: &[u32]) -> Result<Vec<u32>, Error> {
        self.output.clear();
        for &item in sets {
            let value_bytes = (self.value_bytes)(item);
            self.put_command("set ", item);
            write!(self.output, " 0 0 {value_bytes}\r\n")?;
            put_value(item, value_bytes, &mut self.output);
            self.output.extend(b"\r\n");
        }
        for &item in gets {
            self.put_command("get ", item);
            self.output.extend(b"\r\n");
        }
        self.stream.get_mut().write_all(&self.output)?;

        for _ in sets {
            let line = self.read_line()?;
            if line != b"STORED" && !line.starts_with(b"SERVER_ERROR out of memory") {
                return Err(self.unexpected());
            }
        }
        let mut missed = Vec::new();
        for &item in gets {
            match self.read_line()? {
                b"END" => missed.push(item),
                _ => self.check_hit(item)?,
            }
        }
        Ok(missed)
    }

    /// Reads the rest of a get's answer, whose first line has been read.
    fn check_hit(&mut self, item: u32) -> Result<(), Error> {
        let value_bytes = (self.value_bytes)(item);
        self.output.clear();
        self.put_command("VALUE ", item);
        write!(self.output, " 0 {value_bytes}")?;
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
        self.keys
            .put(item.wrapping_add(self.shift), &mut self.output);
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
