//! A client that pipelines its commands, sets what it fails to get, and counts its misses.

use super::Error;
use super::session::Session;

/// How many gets share a round trip. A window ends before any key's second get, so that this
/// changes only the order of a few different keys' commands.
const MAX_WINDOW_GETS: usize = 32;

/// So that neither side blocks on a full socket while the other is still writing.
const MAX_WINDOW_BYTES: usize = 64 << 10;

pub struct LookAside {
    session: Session,
    window: Vec<Get>,
    counted_gets: u64,
    counted_misses: u64,
}

struct Get {
    item: u32,
    fill_bytes: Option<usize>,
    is_counted: bool,
}

impl LookAside {
    pub fn new(session: Session) -> Self {
        Self {
            session,
            window: Vec::new(),
            counted_gets: 0,
            counted_misses: 0,
        }
    }

    pub fn store(&mut self, verb: &str, item: u32, value_bytes: usize) -> Result<(), Error> {
        if self.session.queued_bytes() + value_bytes > MAX_WINDOW_BYTES {
            self.flush()?;
        }
        self.session.store(verb, item, value_bytes);
        Ok(())
    }

    pub fn delete(&mut self, item: u32) {
        self.session.delete(item);
    }

    pub fn get(&mut self, item: u32, value_bytes: usize, is_counted: bool) -> Result<(), Error> {
        self.ask(
            Get {
                item,
                fill_bytes: None,
                is_counted,
            },
            value_bytes,
        )
    }

    pub fn get_or_fill(
        &mut self,
        item: u32,
        value_bytes: usize,
        is_counted: bool,
    ) -> Result<(), Error> {
        self.ask(
            Get {
                item,
                fill_bytes: Some(value_bytes),
                is_counted,
            },
            value_bytes,
        )
    }

    /// Returns how many gets were counted, and how many of them missed.
    pub fn finish(mut self) -> Result<(u64, u64), Error> {
        self.flush()?;
        match self.counted_gets {
            0 => Err("no get was counted".into()),
            gets => Ok((gets, self.counted_misses)),
        }
    }

    fn ask(&mut self, get: Get, value_bytes: usize) -> Result<(), Error> {
        if self.window.len() == MAX_WINDOW_GETS
            || self.window.iter().any(|other| other.item == get.item)
        {
            self.flush()?;
        }
        self.session.get(get.item, value_bytes);
        self.window.push(get);
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Error> {
        let missed = self.session.flush()?;
        for Get {
            item,
            fill_bytes,
            is_counted,
        } in self.window.drain(..)
        {
            let has_missed = missed.contains(&item);
            self.counted_gets += u64::from(is_counted);
            self.counted_misses += u64::from(is_counted && has_missed);
            if let Some(value_bytes) = fill_bytes.filter(|_| has_missed) {
                self.session.store("set", item, value_bytes);
            }
        }
        Ok(())
    }
}
