//! The commands that act on keys.

use mica_protocol::{
    Arithmetic, Command, Delete, Direction, Fetch, KeyHash, MAX_KEY_BYTES, Status, Store, StoreMode,
};

use super::call::{Answer, Call, Key, Target};
use super::{CasOutcome, Client, Error, Expiry, Item, Lease, Metadata, Pending, Value};

impl Client {
    /// Reads an item. `None` is a miss.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Pending<Option<Item>> {
        match &self.shared.one_sided {
            Some(one_sided) => self.get_one_sided(one_sided, key.as_ref()),
            None => self.read(key, Command::Get, found),
        }
    }

    /// Reads many items in one batch. The results are in the order of the keys.
    ///
    /// Each key is read as by [`get`](Self::get), so by default a node that is down only makes its
    /// own keys miss. If any read fails, the result is the error of the first such key. For a result
    /// for each key, call `get` in a [`batch`](Self::batch).
    ///
    /// ```
    /// # let server = mica::server::Server::on_free_ports(&[]).unwrap();
    /// # let client = mica_client::Client::connect(server.native_address().unwrap())?;
    /// client.set("b", "2").wait()?;
    /// let items = client.get_many(["a", "b"]).wait()?;
    /// assert!(items[0].is_none());
    /// assert_eq!(items[1].as_ref().unwrap().value, b"2");
    /// # Ok::<(), mica_client::Error>(())
    /// ```
    pub fn get_many<K>(&self, keys: impl IntoIterator<Item = K>) -> Pending<Vec<Option<Item>>>
    where
        K: AsRef<[u8]>,
    {
        let reads: Vec<_> = self.batch(|batch| keys.into_iter().map(|k| batch.get(k)).collect());
        Pending::new(async move {
            let mut items = Vec::with_capacity(reads.len());
            for read in reads {
                items.push(read.await?);
            }
            Ok(items)
        })
    }

    /// Reads an item and gives it a new expiry. This counts as a write.
    pub fn get_and_touch(
        &self,
        key: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> Pending<Option<Item>> {
        self.run(key, touch(expiry.into(), true), Vec::new(), found)
    }

    /// Gives an item a new expiry. Tells whether there was one.
    pub fn touch(&self, key: impl AsRef<[u8]>, expiry: impl Into<Expiry>) -> Pending<bool> {
        self.run(key, touch(expiry.into(), false), Vec::new(), applied)
    }

    /// Describes an item without reading its value, and without counting as an access.
    pub fn metadata(&self, key: impl AsRef<[u8]>) -> Pending<Option<Metadata>> {
        let peek = Fetch {
            peek: true,
            ..Fetch::default()
        };
        self.read(key, Command::Fetch(peek), |answer| {
            let item = answer.item;
            let seconds = |count: u32| std::time::Duration::from_secs(count.into());
            Ok(answer.is_ok().then(|| Metadata {
                value_bytes: item.value_bytes as usize,
                flags: item.flags,
                cas: item.cas,
                time_to_live: item.ttl_seconds.map(seconds),
                idle: seconds(item.idle_seconds),
                fetched: item.fetched,
            }))
        })
    }

    /// Stores an item. A [`Value`] can carry flags and an expiry.
    pub fn set(&self, key: impl AsRef<[u8]>, value: impl Into<Value>) -> Pending<()> {
        self.store(key, StoreMode::Set, value.into(), None, |answer| {
            answer.is_ok().then_some(()).ok_or(Error::Rejected)
        })
    }

    /// Stores an item only if the key has none. Tells whether it did.
    pub fn add(&self, key: impl AsRef<[u8]>, value: impl Into<Value>) -> Pending<bool> {
        self.store(key, StoreMode::Add, value.into(), None, applied)
    }

    /// Stores an item only if the key has one. Tells whether it did.
    pub fn replace(&self, key: impl AsRef<[u8]>, value: impl Into<Value>) -> Pending<bool> {
        self.store(key, StoreMode::Replace, value.into(), None, applied)
    }

    /// Adds bytes to the end of an item's value. Tells whether it did: the item must exist and stay
    /// within the node's size limit.
    pub fn append(&self, key: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> Pending<bool> {
        self.store(key, StoreMode::Append, Value::new(&bytes), None, applied)
    }

    /// Like [`append`](Self::append), at the start of the value.
    pub fn prepend(&self, key: impl AsRef<[u8]>, bytes: impl AsRef<[u8]>) -> Pending<bool> {
        self.store(key, StoreMode::Prepend, Value::new(&bytes), None, applied)
    }

    /// Stores an item only if the key's item is still the version with this [`cas`](Item::cas).
    /// Like any store, it replaces the flags and the expiry too. Under `micad -C` it never succeeds.
    ///
    /// ```
    /// use mica_client::{CasOutcome, Value};
    ///
    /// # let server = mica::server::Server::on_free_ports(&[]).unwrap();
    /// # let client = mica_client::Client::connect(server.native_address().unwrap())?;
    /// client.set("word", "mica").wait()?;
    /// while let Some(item) = client.get("word").wait()? {
    ///     let shouted = Value::new(item.value.to_ascii_uppercase()).flags(item.flags);
    ///     if client.compare_and_swap("word", shouted, item.cas).wait()? == CasOutcome::Stored {
    ///         break;
    ///     }
    /// }
    /// # assert_eq!(client.get("word").wait()?.unwrap().value, b"MICA");
    /// # Ok::<(), mica_client::Error>(())
    /// ```
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        value: impl Into<Value>,
        cas: u64,
    ) -> Pending<CasOutcome> {
        self.store(key, StoreMode::Set, value.into(), Some(cas), |answer| {
            Ok(match answer.status {
                Status::Ok => CasOutcome::Stored,
                Status::NotFound => CasOutcome::NotFound,
                _ => CasOutcome::Changed,
            })
        })
    }

    /// Removes an item. Tells whether there was one.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Pending<bool> {
        self.run(key, Command::Delete(Delete::default()), Vec::new(), applied)
    }

    /// Adds to a value that is a decimal number, wrapping at 2^64. Gives the new number, or `None`
    /// if there is no item. To create a counter first, put an [`add`](Self::add) in the same
    /// [`batch`](Self::batch).
    pub fn increment(&self, key: impl AsRef<[u8]>, delta: u64) -> Pending<Option<u64>> {
        self.count(key, Direction::Increment, delta)
    }

    /// Like [`increment`](Self::increment), but subtracts, and stops at zero.
    pub fn decrement(&self, key: impl AsRef<[u8]>, delta: u64) -> Pending<Option<u64>> {
        self.count(key, Direction::Decrement, delta)
    }

    /// Reads an item; if it is missing or [invalidated](Self::invalidate), picks one caller to
    /// compute it, so that a popular key does not send a stampede to the database.
    ///
    /// On a miss the node stores an empty placeholder until `lease_expiry`, which plain reads see,
    /// as with memcached's `mg N`. An empty value is therefore never offered as a stale one. This
    /// counts as a write.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// use mica_client::Lease;
    ///
    /// # let server = mica::server::Server::on_free_ports(&[]).unwrap();
    /// # let client = mica_client::Client::connect(server.native_address().unwrap())?;
    /// let page = match client.get_or_lease("page", Duration::from_secs(30)).wait()? {
    ///     Lease::Fresh(item) | Lease::Taken { stale: Some(item), .. } => item.value,
    ///     Lease::Won { cas, .. } => {
    ///         let page = b"rendered".to_vec();
    ///         client.compare_and_swap("page", page.clone(), cas).wait()?;
    ///         page
    ///     }
    ///     _ => b"try again shortly".to_vec(),
    /// };
    /// assert_eq!(page, b"rendered");
    /// # Ok::<(), mica_client::Error>(())
    /// ```
    pub fn get_or_lease(
        &self,
        key: impl AsRef<[u8]>,
        lease_expiry: impl Into<Expiry>,
    ) -> Pending<Lease> {
        let fetch = Fetch {
            value: true,
            vivify: Some(lease_expiry.into().to_protocol()),
            lease: true,
            ..Fetch::default()
        };
        self.run(key, Command::Fetch(fetch), Vec::new(), |answer| {
            // A miss all the same means that the placeholder found no room.
            if !answer.is_ok() {
                return Err(Error::OutOfMemory);
            }
            let (marks, item) = (answer.item, answer.into_item());
            if !marks.won && !marks.leased {
                return Ok(Lease::Fresh(item));
            }
            let (cas, stale) = (
                item.cas,
                (marks.stale && !item.value.is_empty()).then_some(item),
            );
            Ok(match marks.won {
                true => Lease::Won { cas, stale },
                false => Lease::Taken { stale },
            })
        })
    }

    /// Marks an item as stale and keeps it until `expiry`. Tells whether there was one. The next
    /// [`get_or_lease`](Self::get_or_lease) wins the lease; plain reads see no change.
    ///
    /// If the winner never stores a new value, nobody else wins before `expiry`.
    pub fn invalidate(&self, key: impl AsRef<[u8]>, expiry: impl Into<Expiry>) -> Pending<bool> {
        let delete = Delete {
            invalidate: true,
            expiry: Some(expiry.into().to_protocol()),
            ..Delete::default()
        };
        self.run(key, Command::Delete(delete), Vec::new(), applied)
    }

    pub(super) fn read<T: 'static>(
        &self,
        key: impl AsRef<[u8]>,
        command: Command<'static>,
        finish: fn(Answer) -> Result<Option<T>, Error>,
    ) -> Pending<Option<T>> {
        let misses_if_down = !self.shared.report_down_nodes;
        self.call(key.as_ref(), command, Vec::new(), misses_if_down, finish)
    }

    fn store<T: 'static>(
        &self,
        key: impl AsRef<[u8]>,
        mode: StoreMode,
        value: Value,
        compare_cas: Option<u64>,
        finish: fn(Answer) -> Result<T, Error>,
    ) -> Pending<T> {
        let store = Store {
            mode,
            flags: value.flags,
            expiry: value.expiry.to_protocol(),
            compare_cas,
            ..Store::default()
        };
        self.run(key, Command::Store(store), value.bytes, finish)
    }

    fn count(
        &self,
        key: impl AsRef<[u8]>,
        direction: Direction,
        delta: u64,
    ) -> Pending<Option<u64>> {
        let arithmetic = Arithmetic {
            direction,
            delta,
            ..Arithmetic::default()
        };
        self.run(key, Command::Arithmetic(arithmetic), Vec::new(), |answer| {
            let digits = str::from_utf8(&answer.value).unwrap_or_default();
            let number = || digits.trim_end().parse().map_err(|_| Error::UnknownOutcome);
            answer.is_ok().then(number).transpose()
        })
    }

    fn run<T: 'static>(
        &self,
        key: impl AsRef<[u8]>,
        command: Command<'static>,
        value: Vec<u8>,
        finish: fn(Answer) -> Result<T, Error>,
    ) -> Pending<T> {
        self.call(key.as_ref(), command, value, false, finish)
    }

    fn call<T: 'static>(
        &self,
        key: &[u8],
        command: Command<'static>,
        value: Vec<u8>,
        misses_if_down: bool,
        finish: fn(Answer) -> Result<T, Error>,
    ) -> Pending<T> {
        if !(1..=MAX_KEY_BYTES).contains(&key.len()) {
            return Pending::new(async { Err(Error::InvalidKey) });
        }
        let call = Call {
            target: Target::Key(Key::new(key), KeyHash::of(key)),
            command,
            value,
        };
        let receipt = self.shared.queue.push(call, self.batching);
        Pending::single(receipt, misses_if_down, finish)
    }
}

fn touch(expiry: Expiry, value: bool) -> Command<'static> {
    Command::Fetch(Fetch {
        value,
        touch: Some(expiry.to_protocol()),
        ..Fetch::default()
    })
}

pub fn found(answer: Answer) -> Result<Option<Item>, Error> {
    Ok(answer.is_ok().then(|| answer.into_item()))
}

fn applied(answer: Answer) -> Result<bool, Error> {
    Ok(answer.is_ok())
}
