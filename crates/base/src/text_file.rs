//! The one reader of text files that people write by hand.
//!
//! A file reads the same in UTF-8 or UTF-16, with or without a byte-order mark, and with any
//! system's line ends. What cannot be read without guessing is refused, and the line is named.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

const MAX_FILE_BYTES: u64 = 16 << 20;

pub struct TextFile {
    path: PathBuf,
    /// Every line ends in a bare LF.
    text: String,
}

/// A line without the white space around it. The first has the number 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Line<'a> {
    pub number: usize,
    pub text: &'a str,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{}, line {line}: {reason}", path.display())]
    Malformed {
        path: PathBuf,
        line: usize,
        reason: String,
    },
}

impl TextFile {
    pub fn read(path: &Path) -> Result<Self, Error> {
        let bytes = read_bounded(path).map_err(|cause| Error::Unreadable {
            path: path.into(),
            cause,
        })?;
        Self::decode(path, &bytes)
    }

    /// Reads `bytes` as the content of the file at `path`.
    pub fn decode(path: &Path, bytes: &[u8]) -> Result<Self, Error> {
        let text = from_any_utf16(bytes).unwrap_or_else(|| String::from_utf8_lossy(bytes).into());
        let file = Self {
            path: path.into(),
            text: text.replace("\r\n", "\n").replace('\r', "\n"),
        };
        let undecoded = ['\0', char::REPLACEMENT_CHARACTER];
        if let Some(line) = file.lines().find(|line| line.text.contains(undecoded)) {
            return Err(file.error(line, "this is not Unicode text; save the file as UTF-8"));
        }
        Ok(file)
    }

    /// The lines that are neither blank nor begin with `#`.
    pub fn lines(&self) -> impl Iterator<Item = Line<'_>> {
        (1..)
            .zip(self.text.lines())
            .map(move |(number, text)| Line {
                number,
                text: text.trim_matches(is_padding),
            })
            .filter(|line| !line.text.is_empty() && !line.text.starts_with('#'))
    }

    /// An error that names this file and the line.
    pub fn error(&self, line: Line, reason: impl Display) -> Error {
        Error::Malformed {
            path: self.path.clone(),
            line: line.number,
            reason: reason.to_string(),
        }
    }
}

/// The numbers and bytes of the lines that [`TextFile::lines`] gives, for a file whose words are
/// compared as bytes and so may be in any 8-bit encoding.
pub fn byte_lines(bytes: &[u8]) -> Vec<(usize, Vec<u8>)> {
    let transcoded = from_any_utf16(bytes);
    let bytes = transcoded.as_ref().map_or(bytes, String::as_bytes);
    let lines = bytes.split(|&byte| byte == b'\n').flat_map(|line| {
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        line.split(|&byte| byte == b'\r')
    });
    let trimmed = lines.map(|line| match str::from_utf8(line) {
        Ok(text) => text.trim_matches(is_padding).as_bytes(),
        Err(_) => line.trim_ascii(),
    });
    (1..)
        .zip(trimmed)
        .filter(|(_, line)| !matches!(line, [] | [b'#', ..]))
        .map(|(number, line)| (number, line.to_vec()))
        .collect()
}

/// A whole file, unless it is too large to be a setting.
pub fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut file = File::open(path)?.take(MAX_FILE_BYTES + 1);
    file.read_to_end(&mut bytes)?;
    if file.limit() == 0 {
        let mebibytes = MAX_FILE_BYTES >> 20;
        return Err(io::Error::other(format!("it is over {mebibytes} MiB")));
    }
    Ok(bytes)
}

/// Files that were joined carry byte-order marks in the middle.
fn is_padding(character: char) -> bool {
    character.is_whitespace() || character == '\u{feff}'
}

/// `None` if the bytes are not UTF-16.
fn from_any_utf16(bytes: &[u8]) -> Option<String> {
    match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => Some(from_utf16(bytes, u16::from_le_bytes)),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => Some(from_utf16(bytes, u16::from_be_bytes)),
        _ => None,
    }
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (pairs, odd) = bytes.as_chunks();
    char::decode_utf16(pairs.iter().copied().map(unit))
        .map(|character| character.unwrap_or(char::REPLACEMENT_CHARACTER))
        .chain(odd.first().map(|_| char::REPLACEMENT_CHARACTER))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(bytes: &[u8]) -> Result<Vec<(usize, String)>, String> {
        let file = TextFile::decode(Path::new("list"), bytes).map_err(|error| error.to_string())?;
        let as_bytes = file.lines().map(|line| (line.number, line.text.into()));
        assert_eq!(byte_lines(bytes), as_bytes.collect::<Vec<_>>());
        let lines = file.lines().map(|line| (line.number, line.text.into()));
        Ok(lines.collect())
    }

    #[test]
    fn every_encoding_and_line_end_reads_the_same() {
        let expected = Ok(vec![(1, "zoë".into()), (4, "two # words".into())]);
        for mark in ["", "\u{feff}"] {
            for end in ["\n", "\r\n", "\r"] {
                let text = format!("{mark}zoë {end}{end}  # note{end}\ttwo # words");
                assert_eq!(lines(text.as_bytes()), expected);
                for order in [u16::to_le_bytes, u16::to_be_bytes] {
                    let bytes: Vec<u8> = text.encode_utf16().flat_map(order).collect();
                    assert_eq!(lines(&bytes), expected);
                }
            }
        }
    }

    #[test]
    fn undecodable_bytes_are_refused_with_their_line() {
        let message = "list, line 2: this is not Unicode text; save the file as UTF-8";
        for bytes in [&b"one\r\nzo\xeb"[..], b"one\na\0b", b"\xff\xfea\0\n\0b"] {
            assert_eq!(lines(bytes), Err(message.into()));
        }
    }

    #[test]
    fn an_endless_file_is_refused() {
        let error = TextFile::read(Path::new("/dev/zero")).err().unwrap();
        assert_eq!(
            error.to_string(),
            "cannot read /dev/zero: it is over 16 MiB"
        );
    }
}
