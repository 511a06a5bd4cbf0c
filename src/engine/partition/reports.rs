//! The items that one core has evicted, kept while somebody is watching.

use mica_protocol::Item;
use mica_protocol::control::DumpPage;

use crate::engine::memory::View;
use crate::engine::storage::{KeyBuffer, Record};

/// Past this they are not kept.
const MAX_REPORT_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct EvictionReports(Option<Vec<u8>>);

impl EvictionReports {
    pub fn keep(&mut self, on: bool) {
        self.0 = on.then(|| self.0.take().unwrap_or_default());
    }

    pub fn drain(&mut self, mut visit: impl FnMut(&[u8], &Item)) {
        if let Some(entries) = &mut self.0 {
            let page = DumpPage {
                next: None,
                entries,
            };
            page.items().for_each(|(key, item)| visit(key, &item));
            entries.clear();
        }
    }

    #[inline]
    pub(super) fn add(
        &mut self,
        view: &View,
        offset: u64,
        record: &Record,
        item: impl FnOnce() -> Item,
    ) {
        if let Some(entries) = &mut self.0
            && entries.len() < MAX_REPORT_BYTES
        {
            let mut buffer = KeyBuffer::default();
            DumpPage::put_entry(entries, record.key(view, offset, &mut buffer), &item());
        }
    }
}
