//! A queue of any number of keys from one thread to another, whose writer never waits for its
//! reader. They are in a temporary file that has no name, and that only its owner can read.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::sync::mpsc::{self, Receiver, Sender};

use super::Failure;

const BUFFER_BYTES: usize = 64 << 10;

/// Each key follows a byte with its length.
pub struct KeyFile {
    file: File,
    buffer: Vec<u8>,
    buffered_keys: usize,
    /// How many keys each write has added.
    written: Sender<usize>,
}

pub struct Keys {
    file: BufReader<File>,
    written: Receiver<usize>,
    /// Of those that it has been told of.
    left: usize,
}

pub fn create() -> Result<(KeyFile, Keys), Failure> {
    let template = std::env::temp_dir().join("mica-warm-XXXXXX");
    let (file, path) = nix::unistd::mkstemp(&template).map_err(failure)?;
    let reader = File::open(&path);
    std::fs::remove_file(path).map_err(failure)?;
    let (sender, receiver) = mpsc::channel();
    let key_file = KeyFile {
        file: file.into(),
        buffer: Vec::new(),
        buffered_keys: 0,
        written: sender,
    };
    let keys = Keys {
        file: BufReader::with_capacity(BUFFER_BYTES, reader.map_err(failure)?),
        written: receiver,
        left: 0,
    };
    Ok((key_file, keys))
}

impl KeyFile {
    pub fn push(&mut self, key: &[u8]) -> Result<(), Failure> {
        let length = u8::try_from(key.len()).expect("a key has at most 250 bytes");
        self.buffer.push(length);
        self.buffer.extend(key);
        self.buffered_keys += 1;
        match self.buffer.len() {
            ..BUFFER_BYTES => Ok(()),
            _ => self.flush(),
        }
    }

    /// Nothing may be pushed after this has failed.
    pub fn flush(&mut self) -> Result<(), Failure> {
        let count = std::mem::take(&mut self.buffered_keys);
        let outcome = self.file.write_all(&self.buffer);
        self.buffer.clear();
        // The reader may have given up.
        outcome
            .map(|()| _ = self.written.send(count))
            .map_err(failure)
    }
}

impl Keys {
    /// The next keys, until there are `most` or their costs have reached `budget`. It waits for
    /// one at least, unless the writer is gone.
    pub fn take(
        &mut self,
        most: usize,
        mut budget: usize,
        cost: fn(&[u8]) -> usize,
    ) -> Result<Vec<Vec<u8>>, Failure> {
        while self.left == 0
            && let Ok(count) = self.written.recv()
        {
            self.left = count;
        }
        let mut keys = Vec::new();
        while self.left > 0 && keys.len() < most && budget > 0 {
            let mut length = [0];
            self.file.read_exact(&mut length).map_err(failure)?;
            let mut key = vec![0; length[0].into()];
            self.file.read_exact(&mut key).map_err(failure)?;
            budget = budget.saturating_sub(cost(&key));
            self.left -= 1;
            keys.push(key);
        }
        Ok(keys)
    }
}

fn failure(error: impl Into<io::Error>) -> Failure {
    Failure::Other(format!(
        "cannot keep the list of keys in {}: {}; name another directory in TMPDIR",
        std::env::temp_dir().display(),
        error.into(),
    ))
}
