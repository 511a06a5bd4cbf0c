//! Any number of keys, kept in a temporary file that has no name and that only its owner can read.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};

use super::Failure;

const BUFFER_BYTES: usize = 256 << 10;

/// Each key follows a byte with its length.
pub struct KeyFile {
    file: BufWriter<File>,
    count: u64,
}

pub struct Keys {
    file: BufReader<File>,
    left: u64,
}

impl KeyFile {
    pub fn new() -> Result<Self, Failure> {
        let template = std::env::temp_dir().join("mica-warm-XXXXXX");
        let (file, path) = nix::unistd::mkstemp(&template).map_err(failure)?;
        std::fs::remove_file(path).map_err(failure)?;
        Ok(Self {
            file: BufWriter::with_capacity(BUFFER_BYTES, file.into()),
            count: 0,
        })
    }

    pub fn len(&self) -> u64 {
        self.count
    }

    pub fn push(&mut self, key: &[u8]) -> Result<(), Failure> {
        let length = u8::try_from(key.len()).expect("a key has at most 250 bytes");
        self.file.write_all(&[length]).map_err(failure)?;
        self.file.write_all(key).map_err(failure)?;
        self.count += 1;
        Ok(())
    }

    pub fn rewind(self) -> Result<Keys, Failure> {
        let mut file = self.file.into_inner().map_err(failure)?;
        file.rewind().map_err(failure)?;
        Ok(Keys {
            file: BufReader::with_capacity(BUFFER_BYTES, file),
            left: self.count,
        })
    }
}

impl Keys {
    /// The next keys, until there are `most` or their costs have reached `budget`.
    pub fn take(
        &mut self,
        most: usize,
        mut budget: usize,
        cost: fn(&[u8]) -> usize,
    ) -> Result<Vec<Vec<u8>>, Failure> {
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
