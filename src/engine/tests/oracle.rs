//! What the commands mean, said again over a plain map.

use std::collections::HashMap;

use super::*;

#[derive(Clone, Default)]
pub struct Known {
    pub value: Vec<u8>,
    pub cas: u64,
    flags: u32,
    expires: Option<u32>,
    fetched: bool,
    stale: bool,
    leased: bool,
}

#[derive(Default)]
pub struct Oracle {
    pub items: HashMap<Vec<u8>, Known>,
    pub now: Now,
    pub max_item_bytes: usize,
}

impl Oracle {
    pub fn drop_expired(&mut self) {
        let now = self.now.uptime_seconds;
        self.items
            .retain(|_, item| item.expires.is_none_or(|at| at > now));
    }

    /// Runs a command. `cas` is the one to give an item that needs a new one.
    pub fn run(
        &mut self,
        key: &[u8],
        command: &Command<'_>,
        room_bytes: usize,
        cas: u64,
    ) -> Answer {
        let now = self.now.uptime_seconds;
        let mut slot = self
            .items
            .remove(key)
            .filter(|item| item.expires.is_none_or(|at| at > now));
        let answer = match command {
            Command::Get | Command::Locate(_) => self.fetch(
                &mut slot,
                &Fetch {
                    value: true,
                    ..Fetch::default()
                },
                room_bytes,
                cas,
            ),
            Command::Fetch(fetch) => self.fetch(&mut slot, fetch, room_bytes, cas),
            Command::Store(store) => self.store(&mut slot, key, store, cas),
            Command::Delete(delete) => self.delete(&mut slot, delete, cas),
            Command::Arithmetic(change) => self.arithmetic(&mut slot, change, cas),
            Command::Control(_) => unreachable!(),
        };
        self.items.extend(slot.map(|item| (key.to_vec(), item)));
        answer.unwrap_or_else(|status| Answer {
            status,
            item: Item::default(),
            value: None,
        })
    }

    fn fetch(
        &self,
        slot: &mut Option<Known>,
        fetch: &Fetch,
        room_bytes: usize,
        cas: u64,
    ) -> Result<Answer, Status> {
        let created = slot.is_none();
        if created {
            let expires = self.time(fetch.vivify.ok_or(Status::NotFound)?);
            *slot = Some(Known {
                cas: fetch.new_cas.unwrap_or(cas),
                expires,
                ..Known::default()
            });
        }
        let item = slot.as_mut().unwrap();
        let with_value = fetch.value && fetch.unless_cas != Some(item.cas);
        if with_value && item.value.len() > room_bytes {
            return Err(Status::Deferred);
        }
        let before = item.expires;
        if let Some(expiry) = fetch.touch.filter(|_| !created) {
            item.expires = self.time(expiry);
        }
        let soon = fetch.recache.and_then(|expiry| self.time(expiry));
        let judged = if fetch.recache_before_touch {
            before
        } else {
            item.expires
        };
        let is_due = judged
            .zip(soon)
            .is_some_and(|(expires, soon)| expires < soon);
        let mut answer = self.describe(item, with_value);
        answer.item.created = created;
        if fetch.ttl_before_touch {
            answer.item.ttl_seconds = self.ttl(before);
        }
        answer.item.won = created || (fetch.lease && !item.leased && (item.stale || is_due));
        item.leased |= answer.item.won;
        item.fetched |= !fetch.peek;
        Ok(answer)
    }

    fn store(
        &self,
        slot: &mut Option<Known>,
        key: &[u8],
        store: &Store<'_>,
        cas: u64,
    ) -> Result<Answer, Status> {
        let fits =
            |item: &Known| item_fits(key.len(), item.value.len(), item.flags, self.max_item_bytes);
        let mut new = Known {
            value: store.value.to_vec(),
            cas: store.new_cas.unwrap_or(cas),
            flags: store.flags,
            expires: self.time(store.expiry),
            ..Known::default()
        };
        if !fits(&new) {
            slot.take_if(|_| store.mode == StoreMode::Set && store.compare_cas.is_none());
            return Err(Status::TooLarge);
        }
        let joins = matches!(store.mode, StoreMode::Append | StoreMode::Prepend);
        match slot.as_ref() {
            Some(_) if store.mode == StoreMode::Add => return Err(Status::NotStored),
            None if store.mode == StoreMode::Add || (joins && store.vivify) => {}
            None if joins => return Err(Status::NotStored),
            None if store.compare_cas.is_some() => return Err(Status::NotFound),
            None if store.mode == StoreMode::Replace => return Err(Status::NotStored),
            None => {}
            Some(old) if joins => {
                if ![None, Some(0), Some(old.cas)].contains(&store.compare_cas) {
                    return Err(Status::Exists);
                }
                new.value = match store.mode {
                    StoreMode::Append => [&old.value, store.value].concat(),
                    _ => [store.value, &old.value].concat(),
                };
                (new.flags, new.expires) = (old.flags, old.expires);
                if !fits(&new) {
                    return Err(Status::NotStored);
                }
            }
            Some(old) => match store.compare_cas {
                Some(given) if store.invalidate && (1..old.cas).contains(&given) => {
                    (new.stale, new.leased, new.expires) = (true, old.leased, old.expires);
                }
                Some(given) if given != old.cas => return Err(Status::Exists),
                _ => {}
            },
        }
        Ok(self.describe(slot.insert(new), false))
    }

    fn delete(
        &self,
        slot: &mut Option<Known>,
        delete: &Delete,
        cas: u64,
    ) -> Result<Answer, Status> {
        let item = slot.as_mut().ok_or(Status::NotFound)?;
        if delete.compare_cas.is_some_and(|given| given != item.cas) {
            return Err(Status::Exists);
        }
        if !delete.invalidate && delete.empty.is_none() {
            return Ok(self.describe(&slot.take().unwrap(), false));
        }
        if let Some(flags) = delete.empty {
            *item = Known {
                flags,
                cas: item.cas,
                ..Known::default()
            };
        }
        if delete.invalidate {
            (item.stale, item.leased, item.cas) = (true, false, cas);
        }
        item.cas = delete.new_cas.unwrap_or(item.cas);
        item.expires = delete
            .expiry
            .map_or(item.expires, |expiry| self.time(expiry));
        Ok(self.describe(item, false))
    }

    fn arithmetic(
        &self,
        slot: &mut Option<Known>,
        change: &Arithmetic,
        cas: u64,
    ) -> Result<Answer, Status> {
        let created = slot.is_none();
        let number = match slot {
            None => {
                let expires = self.time(change.vivify.ok_or(Status::NotFound)?);
                *slot = Some(Known {
                    expires,
                    ..Known::default()
                });
                change.initial
            }
            Some(old) if old.value.is_empty() => return Err(Status::NotNumeric),
            Some(old) if ![None, Some(0), Some(old.cas)].contains(&change.compare_cas) => {
                return Err(Status::Exists);
            }
            Some(old) => {
                let text = str::from_utf8(&old.value).unwrap();
                let number: u64 = text.parse().map_err(|_| Status::NotNumeric)?;
                match change.direction {
                    Direction::Increment => number.wrapping_add(change.delta),
                    Direction::Decrement => number.saturating_sub(change.delta),
                }
            }
        };
        let item = slot.as_mut().unwrap();
        item.value = number.to_string().into_bytes();
        item.cas = change.new_cas.unwrap_or(cas);
        let before = item.expires;
        item.expires = change
            .touch
            .filter(|_| !created)
            .map_or(item.expires, |expiry| self.time(expiry));
        let mut answer = self.describe(item, true);
        if change.ttl_before_touch {
            answer.item.ttl_seconds = self.ttl(before);
        }
        answer.item.created = created;
        Ok(answer)
    }

    fn time(&self, expiry: Expiry) -> Option<u32> {
        let seconds = match expiry {
            Expiry::Never => return None,
            Expiry::After(seconds) => seconds,
            Expiry::At(time) => time.saturating_sub(self.now.unix_seconds as u32),
        };
        Some(self.now.uptime_seconds + seconds)
    }

    fn ttl(&self, expires: Option<u32>) -> Option<u32> {
        expires.map(|at| at - self.now.uptime_seconds)
    }

    fn describe(&self, item: &Known, with_value: bool) -> Answer {
        Answer {
            status: Status::Ok,
            item: Item {
                cas: item.cas,
                flags: item.flags,
                value_bytes: item.value.len() as u32,
                ttl_seconds: self.ttl(item.expires),
                fetched: item.fetched,
                stale: item.stale,
                leased: item.leased,
                ..Item::default()
            },
            value: with_value.then(|| item.value.clone()),
        }
    }
}
